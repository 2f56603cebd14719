"""The live state as Prometheus metrics. Labels name devices, never tags."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from edge.logs import dropped_lines
from edge.state import BUCKETS, MAIN, DeviceState, Histogram, LiveState, OutputState
from edge.units import now_ms
from topics.commands import Status

_ERROR_KINDS = ("timeout", "disconnected", "link_down", "bad_reply", "refused", "error", "internal")

_Family = type[GaugeMetricFamily | CounterMetricFamily]
_OF_AN_OUTPUT: tuple[tuple[_Family, str, str, Callable[[OutputState], float]], ...] = (
    (GaugeMetricFamily, "up", "Whether its broker is connected", lambda state: state.up),
    (GaugeMetricFamily, "waiting_messages", "Messages that wait for it", lambda state: state.waiting),
    (
        GaugeMetricFamily,
        "held_messages",
        "Messages that its broker would not take",
        lambda state: state.held_count,
    ),
    (
        GaugeMetricFamily,
        "stalled_seconds",
        "How long it has had data to deliver, and has delivered none",
        lambda state: state.stalled_for,
    ),
    (
        CounterMetricFamily,
        "delivered_messages",
        "Messages that its broker has taken",
        lambda state: state.delivered,
    ),
    (
        CounterMetricFamily,
        "dropped_messages",
        "Messages that it lost for lack of space",
        lambda state: state.dropped,
    ),
    (CounterMetricFamily, "connections", "Connections made to its brokers", lambda state: state.connections),
    (
        CounterMetricFamily,
        "refusals",
        "Messages and subscriptions that were refused or ignored",
        lambda state: state.refused,
    ),
)


def registry_for(live: LiveState) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_StateCollector(live))
    return registry


class _StateCollector(Collector):
    def __init__(self, live: LiveState) -> None:
        self._live = live

    def collect(self) -> Iterable[Metric]:
        return [*self._connector(), *self._outputs(), *self._devices()]

    def _connector(self) -> Iterator[Metric]:
        live, journal = self._live, self._live.journal
        broker = live.outputs.get(MAIN) or OutputState()
        age = max(0, now_ms() - oldest) / 1000 if (oldest := journal.oldest) else 0
        for name, value, text in (
            ("broker_up", broker.up, "Whether the broker is connected"),
            ("config_valid", live.config_error is None, "Whether the last reload was accepted"),
            ("journal_messages", journal.messages, "Messages that wait for an output"),
            ("journal_size_bytes", journal.bytes, "Space in use in the journal"),
            ("journal_oldest_age_seconds", age, "Age of the oldest waiting message"),
            (
                "journal_remaining_seconds",
                math.inf if journal.lasts is None else journal.lasts,
                "How long the journal would last in an outage, at the present rate",
            ),
            ("journal_writable", journal.error is None, "Whether the last commit succeeded"),
        ):
            yield GaugeMetricFamily(f"plc_edge_{name}", text, value)
        for name, value, text in (
            ("broker_connections", broker.connections, "Connections made to a broker"),
            ("broker_refusals", broker.refused, "Messages and subscriptions that a broker refused"),
            ("journal_dropped_messages", journal.dropped, "Messages dropped for lack of space"),
            ("journal_set_aside", journal.set_aside, "Corrupt database files set aside"),
            ("log_dropped_lines", dropped_lines(), "Log lines dropped because the log was not being read"),
        ):
            yield CounterMetricFamily(f"plc_edge_{name}", text, value)

    def _outputs(self) -> Iterator[Metric]:
        for family, name, text, value_of in _OF_AN_OUTPUT:
            metric = family(f"plc_edge_output_{name}", text, labels=["output"])
            for output, state in self._live.outputs.items():
                metric.add_metric([output], value_of(state))
            yield metric

    def _devices(self) -> Iterator[Metric]:
        states = self._live.devices

        def each(
            family: type[GaugeMetricFamily | CounterMetricFamily],
            name: str,
            text: str,
            value_of: Callable[[DeviceState], float | None],
        ) -> Metric:
            metric = family(f"plc_edge_{name}", text, labels=["device"])
            for device, state in states.items():
                if (value := value_of(state)) is not None:
                    metric.add_metric([device], value)
            return metric

        def histogram(name: str, text: str, counts_of: Callable[[DeviceState], Histogram]) -> Metric:
            metric = HistogramMetricFamily(f"plc_edge_{name}", text, labels=["device"])
            bounds = [*(str(float(bound)) for bound in BUCKETS), "+Inf"]
            for device, state in states.items():
                counts = counts_of(state)
                buckets = list(zip(bounds, accumulate(counts.counts.copy()), strict=True))
                metric.add_metric([device], buckets, counts.total)
            return metric

        gauge = GaugeMetricFamily
        yield each(gauge, "device_up", "Whether the device answers", lambda state: state.online)
        yield each(gauge, "device_running", "Whether it is in run mode, if known", _running)
        yield each(gauge, "tags", "Configured tags", lambda state: len(state.device.tags))
        yield each(gauge, "bad_tags", "Tags that are null now", lambda state: len(state.errors))
        yield each(
            CounterMetricFamily, "scan_overruns", "Scans that ended late", lambda state: state.overruns
        )
        yield histogram("scan_duration_seconds", "Time of a scan", lambda state: state.scans)
        yield histogram(
            "request_duration_seconds", "Time from request to reply", lambda state: state.requests
        )

        errors = CounterMetricFamily("plc_edge_errors", "Failed requests", labels=["device", "kind"])
        commands = CounterMetricFamily("plc_edge_commands", "Commands answered", labels=["device", "status"])
        for device, state in states.items():
            for kind in _ERROR_KINDS:
                errors.add_metric([device, kind], state.failures[kind])
            for status in get_args(Status):
                commands.add_metric([device, status], state.commands[status])
        commands.add_metric(["", "rejected"], self._live.stray_commands["rejected"])
        yield errors
        yield commands


def _running(state: DeviceState) -> bool | None:
    return None if state.mode is None else state.mode == "run"
