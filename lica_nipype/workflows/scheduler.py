"""A Nipype plugin that walks the graph, and leaves where nodes run to a backend."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path
from typing import Any

import networkx as nx
from nipype.pipeline.engine import Node
from nipype.pipeline.plugins.base import PluginBase

from lica_nipype.progress import Ticker, log
from lica_nipype.workflows.failures import Failure, as_error
from lica_nipype.workflows.signals import Interruptions
from lica_nipype.workflows.steps import run_node

Outcome = tuple[Node, Failure | None]


class Backend(ABC):
    """Somewhere that nodes run."""

    #: Whether it takes a node as soon as those before it are started, and itself makes it wait.
    takes_waiting_nodes = False

    def __init__(self, cpus: int) -> None:
        self.cpus = cpus
        self.graph = nx.DiGraph()

    def threads(self, node: Node) -> int:
        return max(1, min(node.n_procs, self.cpus))

    def run_here(self, node: Node) -> Outcome:
        return node, run_node(node, self.threads(node))

    @abstractmethod
    def start(self, node: Node) -> bool:
        """Take the node, or say that there is no room for it yet."""

    @abstractmethod
    def wait(self) -> list[Outcome]:
        """Block until at least one node has ended."""

    @abstractmethod
    def drop(self, nodes: Collection[Node]) -> None:
        """Give up any of these, whose inputs will never come."""

    @abstractmethod
    def close(self) -> None:
        """End whatever is still running."""


class Linear(Backend):
    """One node after another, in this process."""

    _next: Node | None = None

    def start(self, node: Node) -> bool:
        self._next = self._next or node
        return self._next is node

    def wait(self) -> list[Outcome]:
        node, self._next = self._next, None
        return [self.run_here(node)]

    def drop(self, nodes: Collection[Node]) -> None:
        """No node is taken before its inputs exist."""

    def close(self) -> None:
        self._next = None


class SchedulerPlugin(PluginBase):
    """Stops at the first failure, but goes on after a refusal so as to report them all."""

    def __init__(self, backend: Backend, log_dir: Path, *, keep_going: bool = False) -> None:
        super().__init__()
        self._backend = backend
        self._log_dir = log_dir
        self._keep_going = keep_going

    def run(self, graph: nx.DiGraph, config: Any, updatehash: bool = False) -> None:
        self._backend.graph = graph
        with Interruptions() as interruptions:
            try:
                failures = self._walk(graph, interruptions)
            finally:
                interruptions.hold()
                self._backend.close()
        if failures:
            raise as_error(failures, self._log_dir)

    def _walk(self, graph: nx.DiGraph, interruptions: Interruptions) -> list[Failure]:
        backend, ticker = self._backend, Ticker()
        frontier = _Frontier(graph)
        active: set[Node] = set()
        failures: list[Failure] = []
        done = 0
        while frontier.ready or active:
            active.update(self._start_ready(frontier))
            outcomes = backend.wait()
            interruptions.check()
            for node, failure in outcomes:
                active.discard(node)
                if failure:
                    failures.append(failure)
                    lost = nx.descendants(graph, node)
                    frontier.drop(lost)
                    backend.drop(lost)
                    active -= lost
                    continue
                done += 1
                log.debug("Finished %s", node.itername)
                ticker.tick(f"{done} of {len(graph)} steps done")
                if not backend.takes_waiting_nodes:
                    frontier.release(node)
            if not self._keep_going and any(not failure.problems for failure in failures):
                break
        return failures

    def _start_ready(self, frontier: "_Frontier") -> list[Node]:
        started: list[Node] = []
        while True:
            taken = [node for node in frontier.ready if self._backend.start(node)]
            started += taken
            for node in taken:
                del frontier.ready[node]
            if not (taken and self._backend.takes_waiting_nodes):
                return started
            for node in taken:
                frontier.release(node)


class _Frontier:
    """The nodes that nothing holds back any more, in a fixed order."""

    def __init__(self, graph: nx.DiGraph) -> None:
        self._graph = graph
        self._held = {node: count for node, count in graph.in_degree() if count}
        self.ready = dict.fromkeys(node for node in graph if node not in self._held)

    def release(self, node: Node) -> None:
        for successor in self._graph.successors(node):
            if successor in self._held:
                self._held[successor] -= 1
                if not self._held[successor]:
                    del self._held[successor]
                    self.ready[successor] = None

    def drop(self, nodes: Collection[Node]) -> None:
        for node in nodes:
            self._held.pop(node, None)
            self.ready.pop(node, None)
