"""Running one node at a time in this process."""

from tempfile import TemporaryDirectory
from typing import Any

import networkx as nx
from nipype.pipeline import plugins
from nipype.pipeline.engine import Node

from lica_nipype.arrays import blas_threads
from lica_nipype.plugins.nodes import describe_failure
from lica_nipype.plugins.resources import allowed_cpus
from lica_nipype.plugins.supervision import Supervised


class LinearPlugin(Supervised, plugins.LinearPlugin):
    """Nipype's Linear plugin, with a limit on threads and errors that name their cause.

    Parameters
    ----------
    plugin_args : dict, optional
        `n_procs` limits a node's threads. With `keep_going`, the nodes that do not depend on a
        failed node still run.
    """

    def _run_graph(self, graph: Any, config: Any, updatehash: bool) -> None:
        """Nipype raises only the first error, so it is stopped at each one and started again."""
        config["execution"]["stop_on_first_crash"] = True
        self._left = graph.copy()
        with TemporaryDirectory() as unread:  # for Nipype's crash files, which ours replace
            for node in graph:
                node.config["execution"].update(crashdump_dir=unread, crashfile_format="txt")
            while self._left:
                try:
                    super()._run_graph(self._left.copy(), config, updatehash)
                except Exception as error:
                    self._record(describe_failure(self._current, error))
                    lost = nx.descendants(graph, self._current)
                    self._left.remove_nodes_from([self._current, *lost])

    def _observe(self, node: Node, status: str) -> None:
        if status == "start":
            self._current = node
            blas_threads(min(node.n_procs, self.plugin_args.get("n_procs", allowed_cpus())))
        elif status == "end":
            self._left.remove_node(node)
        super()._observe(node, status)
