"""A Sparkplug host that decodes with pysparkplug's schema, and the rules that hold for any run.

Each rule names its ids in the Sparkplug 3.0 specification. Braces expand as in a shell.
"""

import json
import re
import time
from dataclasses import dataclass

from pysparkplug._protobuf import Payload

from tests.support.broker import until
from topics.sparkplug.values import decode

TOPIC = re.compile(r"spBv1\.0/g/(?:(N(?:BIRTH|DEATH))/n|(D(?:BIRTH|DATA|DEATH))/n/([^/+#]+))")


def value(metric):
    return None if metric.is_null else getattr(metric, metric.WhichOneof("value"))


def properties(metric):
    return dict(zip(metric.properties.keys, map(value, metric.properties.values), strict=True))


@dataclass
class Seen:
    kind: str
    device: str
    payload: Payload
    message: object
    metrics: dict

    @property
    def values(self):
        return {name: value(metric) for name, metric in self.metrics.items()}


class Host:
    def __init__(self, listener):
        self.mqtt = listener
        self._seen, self._read, self._names = [], 0, {}

    def seen(self, kind=None, device=None):
        fresh = self.mqtt.messages[self._read :]
        self._read += len(fresh)
        for message in fresh:
            if "CMD/" not in message.topic and "/STATE/" not in message.topic:
                # tck-id-topic-structure, tck-id-topic-structure-namespace-a, tck-id-topics-{nbirth,ndeath,dbirth,ddata,ddeath}-topic,
                # tck-id-topic-structure-namespace-device-id-{associated,non-associated}-message-types,
                # tck-id-message-flow-edge-node-birth-publish-{nbirth,will-message}-topic,
                # tck-id-message-flow-device-birth-publish-dbirth-{topic,match-edge-node-topic}
                match = TOPIC.fullmatch(message.topic)
                # tck-id-message-flow-edge-node-birth-publish-{nbirth,will-message}-payload,
                # tck-id-message-flow-device-birth-publish-dbirth-payload
                payload = Payload.FromString(message.payload)
                assert decode(message.payload).SerializeToString() == payload.SerializeToString()
                self._names |= {m.alias: m.name for m in payload.metrics if m.name and m.HasField("alias")}
                metrics = {m.name or self._names[m.alias]: m for m in payload.metrics}
                self._seen.append(Seen(match[1] or match[2], match[3], payload, message, metrics))
        return [each for each in self._seen if kind in (None, each.kind) and device in (None, each.device)]

    async def nth(self, kind, count=1, device=None):
        await until(
            lambda: len(self.seen(kind, device)) >= count, lambda: [each.kind for each in self.seen()][-20:]
        )
        return self.seen(kind, device)[count - 1]

    async def live(self, name, wanted, after=0):
        def found():
            metrics = (
                each.metrics[name]
                for each in self.seen()[after:]
                if each.kind == "DDATA" and name in each.metrics
            )
            return [metric for metric in metrics if value(metric) == wanted and not metric.is_historical]

        return (await until(found, lambda: f"{name} never became {wanted}"))[0]

    def send(self, device, *metrics, retain=False):
        payload = Payload(timestamp=int(time.time() * 1000))
        for metric in metrics:
            payload.metrics.add(**metric)
        topic = f"spBv1.0/g/DCMD/n/{device}" if device else "spBv1.0/g/NCMD/n"
        return self.mqtt.publish(topic, payload.SerializeToString(), qos=int(retain), retain=retain)

    def results(self):
        name = "Device Status/Last Command"
        return [json.loads(each.values[name]) for each in self.seen("DDATA") if name in each.metrics]

    async def command(self, device, *metrics):
        count = len(self.results())
        self.send(device, *metrics)
        return (await until(lambda: self.results()[count:]))[0]

    def state(self, online, timestamp, host="scada"):
        body = json.dumps({"online": online, "timestamp": timestamp})
        self.mqtt.publish(f"spBv1.0/STATE/{host}", body, retain=True).wait_for_publish()

    def check_rules(self, aliases=False):
        seq, born, bd_seqs, numbers = None, {}, [], []
        for each in self.seen():
            payload = each.payload
            # tck-id-message-flow-edge-node-birth-publish-will-message-will-retained, tck-id-payloads-ndeath-will-message-retain,
            # tck-id-payloads-{nbirth,dbirth,ddata}-retain, tck-id-message-flow-edge-node-birth-publish-nbirth-retained,
            # tck-id-message-flow-device-birth-publish-dbirth-retained
            assert not each.message.retain
            if each.kind == "NDEATH":
                # tck-id-topics-ndeath-{payload,seq}, tck-id-payloads-ndeath-seq, tck-id-payloads-ndeath-will-message-qos,
                # tck-id-message-flow-edge-node-birth-publish-will-message-qos
                assert (list(each.metrics), payload.HasField("seq"), each.message.qos) == (
                    ["bdSeq"],
                    False,
                    1,
                )
                seq = None if bd_seqs[-1:] == [each.values["bdSeq"]] else seq
                continue
            # tck-id-topics-{nbirth,dbirth,ddata,ddeath}-mqtt, tck-id-payloads-{nbirth,dbirth,ddata}-qos,
            # tck-id-message-flow-edge-node-birth-publish-nbirth-qos, tck-id-message-flow-device-birth-publish-dbirth-qos
            assert each.message.qos == 0
            # tck-id-topics-{nbirth,dbirth,ddata}-timestamp, tck-id-payloads-{nbirth,dbirth,ddata,ddeath}-timestamp,
            # tck-id-payloads-timestamp-in-UTC, tck-id-payloads-metric-timestamp-in-UTC, tck-id-payloads-name-birth-data-requirement
            assert all(
                abs(stamped.timestamp / 1000 - time.time()) < 900 for stamped in (payload, *payload.metrics)
            )
            # tck-id-principles-birth-certificates-order, tck-id-message-flow-edge-node-birth-publish-connect,
            # tck-id-message-flow-device-birth-publish-nbirth-wait
            assert each.kind == "NBIRTH" or seq is not None
            # tck-id-topics-nbirth-seq-num, tck-id-payloads-sequence-num-{req-nbirth,always-included,incrementing},
            # tck-id-payloads-nbirth-seq, tck-id-payloads-{dbirth,ddata,ddeath}-seq{,-inc}, tck-id-payloads-ddeath-seq-number,
            # tck-id-topics-dbirth-seq, tck-id-topics-{ddata,ddeath}-seq-num, tck-id-message-flow-edge-node-birth-publish-nbirth-payload-seq,
            # tck-id-message-flow-device-birth-publish-dbirth-payload-seq
            seq = 0 if each.kind == "NBIRTH" else (seq + 1) % 256
            assert payload.HasField("seq") and payload.seq == seq
            for metric in payload.metrics:
                _check_metric(metric)
            if each.kind == "NBIRTH":
                born, numbers = {}, []
                bd_seqs.append(each.values["bdSeq"])
                _check_node_birth(each)
            elif each.kind == "DBIRTH":
                born[each.device] = each.metrics
                # tck-id-payloads-alias-{birth-requirement,uniqueness}, tck-id-topics-dbirth-metrics
                assert all(m.name and m.HasField("alias") == aliases for m in payload.metrics)
                numbers += [m.alias for m in payload.metrics if aliases]
                assert len(numbers) == len(set(numbers))
            elif each.kind == "DDATA":
                # tck-id-payloads-{dbirth,ddata}-order, tck-id-topics-dbirth-metric-reqs, tck-id-operational-behavior-data-publish-dbirth
                assert all(born[each.device][name].datatype == m.datatype for name, m in each.metrics.items())
                # tck-id-payloads-name-requirement, tck-id-payloads-alias-data-cmd-requirement
                assert all(bool(m.name) != aliases for m in payload.metrics)
                # tck-id-operational-behavior-data-publish-dbirth-order
                assert len({m.timestamp for m in payload.metrics}) == 1
            else:
                del born[each.device]
        assert bd_seqs


def _check_metric(metric):
    # tck-id-payloads-metric-datatype-{req,value,value-type}, tck-id-operational-behavior-data-publish-{nbirth,dbirth}-values
    assert 1 <= metric.datatype <= 12 and metric.is_null == (metric.WhichOneof("value") is None)
    # tck-id-payloads-propertyset-{keys,values}-array-size, tck-id-payloads-metric-propertyvalue-type-{type,value,req}
    for key, held in zip(metric.properties.keys, metric.properties.values, strict=True):
        assert 1 <= held.type <= 12
        # tck-id-payloads-propertyset-quality-value-{type,value}
        assert key != "Quality" or (
            held.type == 3 and held.HasField("int_value") and held.int_value in (0, 192, 500)
        )


def _check_node_birth(birth):
    # tck-id-topics-nbirth-{bdseq-included,metrics,metric-reqs}, tck-id-payloads-nbirth-bdseq, tck-id-operational-behavior-data-publish-nbirth
    assert birth.metrics["bdSeq"].datatype == 4
    # tck-id-topics-nbirth-rebirth-metric, tck-id-payloads-nbirth-rebirth-req,
    # tck-id-operational-behavior-data-commands-rebirth-{name,datatype,value,name-aliases}
    rebirth = birth.metrics["Node Control/Rebirth"]
    assert (rebirth.datatype, value(rebirth), rebirth.HasField("alias")) == (11, False, False)
