"""A toy recipe: a classifier that is trained with label smoothing."""

from torch.nn import functional

from terrafold.backend.nn.storing import network_bytes
from terrafold.backend.training.tasks.classifier import ClassifierTask, LabelledRun


class SmoothedTask(ClassifierTask):
    def loss(self, done):
        views, labels = self.views(self.training.draw())
        return functional.cross_entropy(self.scores(views), labels, label_smoothing=0.1)


def train(run):
    labelled = LabelledRun(run)
    network = labelled.classifier()
    return labelled.train(SmoothedTask(network, labelled), lambda: network_bytes(run.recipe, network))
