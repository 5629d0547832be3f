"""Prints a checkout's Processing algorithms as JSON. Run with QGIS's Python: record_processing.py CHECKOUT."""

import importlib
import json
import sys
import tempfile
from pathlib import Path
from unittest import mock

from qgis.core import QgsApplication, QgsProcessingContext, QgsProcessingFeedback, QgsProcessingParameterDefinition

OPTIONAL = QgsProcessingParameterDefinition.FlagOptional
SAMPLES = {"boolean": [True], "number": [40], "string": ["1,2"], "file": ["/data/some.file"]}
NOT_PLAIN = ("INPUT", "ARCHIVE", "FOLDER", "FAIL")


class Sent(BaseException):
    """Stops an algorithm at its call to the backend."""


def sent_by(package, algorithm, parameters):
    """The arguments that reach the backend."""
    own, context, feedback = algorithm.create(), QgsProcessingContext(), QgsProcessingFeedback()
    module = importlib.import_module(f"{package}.processing_provider.algorithm")

    def stop(self, method, arguments, *rest):
        raise Sent(arguments)

    with mock.patch.object(module.Algorithm, "call", stop):
        try:
            own.prepareAlgorithm(parameters, context, feedback)
            own.processAlgorithm(parameters, context, feedback)
        except Sent as sent:
            return sent.args[0]


def effects(package, algorithm, folder):
    """For each plain parameter and each of its choices, the arguments that setting it changes."""
    base = {"INPUT": __file__, "ARCHIVE": __file__, "OUTPUT": f"{folder}/out.gpkg", "ROI_EXTENT": "0,1,0,1"}
    base = {name: value for name, value in base.items() if algorithm.parameterDefinition(name)}
    unset, found = sent_by(package, algorithm, base), {}
    for parameter in algorithm.parameterDefinitions():
        name, kind = parameter.name(), parameter.type()
        values = (
            range(len(parameter.options())) if kind == "enum" else ["7"] if name == "NODATA" else SAMPLES.get(kind, ())
        )
        for value in () if name in NOT_PLAIN else values:
            given = {key: own for key, own in base.items() if (name, key) != ("ROI_MODEL", "ROI_EXTENT")}
            sent = sent_by(package, algorithm, {**given, name: value})
            plain = {key: own for key, own in sent.items() if isinstance(own, (str, int, float, list))}
            found[f"{name}={value}"] = {
                key: own.replace(__file__, "INPUT") if isinstance(own, str) else own
                for key, own in plain.items()
                if own != unset.get(key)
            }
    return found


def surface(package):
    algorithms = {}
    with tempfile.TemporaryDirectory() as folder:
        for algorithm in QgsApplication.processingRegistry().providerById("terrafold").algorithms():
            algorithms[algorithm.id()] = {
                "parameters": {
                    p.name(): {"type": p.type(), "optional": bool(p.flags() & OPTIONAL)}
                    for p in algorithm.parameterDefinitions()
                },
                "outputs": {output.name(): output.type() for output in algorithm.outputDefinitions()},
                "effects": {} if algorithm.name() in ("setup", "openarchive") else effects(package, algorithm, folder),
            }
    return algorithms


if __name__ == "__main__":
    application, checkout = QgsApplication([], False), Path(sys.argv[1]).resolve()
    application.initQgis()
    sys.path.insert(0, str(checkout.parent))
    plugin = importlib.import_module(checkout.name).classFactory(None)
    plugin.initProcessing()
    print(json.dumps(surface(checkout.name), indent=1, sort_keys=True), flush=True)
