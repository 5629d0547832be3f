"""The exact layer of a tile: bands of any type, each within its own bound, by whichever method is smallest."""
