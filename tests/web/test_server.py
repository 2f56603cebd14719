import http.client
import json
from contextlib import closing, contextmanager

from prometheus_client.parser import text_string_to_metric_families

from edge.state import DeviceState, LiveState, Presence
from edge.web.server import HUNG_AFTER, serving
from tests.support.broker import free_port
from tests.support.virtual import device_of


@contextmanager
def served(live, page=True):
    def get(path, method="GET"):
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
            connection.request(method, path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    with serving("127.0.0.1", port := free_port(), live, page):
        yield get


def test_liveness_fails_when_the_loop_hangs_or_a_worker_is_stuck_and_readiness_when_not_polling():
    with served(live := LiveState("n")) as get:
        assert (get("/healthz")[0], get("/readyz")[0]) == (200, 503)
        live.stuck = "the worker of x is stuck"
        assert get("/healthz") == (503, "the worker of x is stuck\n")
        live.stuck, live.loop_seen = None, live.loop_seen - HUNG_AFTER - 1
        assert get("/healthz") == (503, "the event loop hangs\n")


def test_the_page_can_be_turned_off_and_nothing_else_is_served():
    with served(LiveState("n"), page=False) as get:
        assert [get(path)[0] for path in ("/", "/api/tags", "/api/status", "/metrics")] == [
            404,
            404,
            404,
            200,
        ]
    with served(LiveState("n")) as get:
        assert [get("/../server.py")[0], get("/api/tags?offset=x")[0], get("/", "POST")[0]] == [404, 400, 501]


def test_names_stay_text_in_metrics_and_search_forgives_case_and_width():
    name = 'a"} 1 \\ 機'
    state = DeviceState(
        device_of([{"name": "Ｏｉｌ", "address": "DT0", "count": 150}], name), presence=Presence.ONLINE
    )
    state.requests.observe(0.02)
    with served(LiveState("n", devices={name: state})) as get:
        samples = [
            each for family in text_string_to_metric_families(get("/metrics")[1]) for each in family.samples
        ]
        found = json.loads(get("/api/tags?q=oil+dt&offset=100")[1])
    assert [(each.labels, each.value) for each in samples if each.name == "plc_edge_device_up"] == [
        ({"device": name}, 1)
    ]
    buckets = {
        each.labels["le"]: each.value
        for each in samples
        if each.name.endswith("request_duration_seconds_bucket")
    }
    assert (buckets["0.005"], buckets["0.025"], buckets["+Inf"]) == (0, 1, 1)
    assert (found["total"], len(found["tags"])) == (150, 50)
