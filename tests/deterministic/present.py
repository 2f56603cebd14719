"""Whether a broker and its consumer show the present, as they must once all is mended and delivered."""

import orjson


def differences(broker, states, plant):
    consumer = broker.consumer
    states = {name: state for name, state in states.items() if consumer.options.takes(name)}
    if consumer.options.format == "sparkplug":
        yield from _sparkplug(consumer, states)
    elif consumer.options.format != "thingsboard":
        yield from _retained(broker, states, plant)


def _sparkplug(consumer, states):
    online = [name for name, state in states.items() if state.online]
    if sorted(consumer.live) != sorted(online):
        yield f"births: {sorted(consumer.live)} are born, and {online} are online"
        return
    for name in online:
        for tag, value in states[name].values.items():
            if (shown := consumer.live[name].get(tag)) != value:
                yield f"live value: {tag} of {name} is {shown}, not {value}"


def _retained(broker, states, plant):
    consumer, prefix = broker.consumer, broker.consumer.prefix
    left = {topic: orjson.loads(each) for topic, each in broker.retained.items() if topic.startswith(prefix)}

    def parts(topic):
        first = left.pop(topic, {})
        return [first, *(left.pop(f"{topic}/{n}", {}) for n in range(2, first.get("parts", 1) + 1))]

    if (status := left.pop(f"{prefix}/status", None)) != {"online": True}:
        yield f"status: it is {status}"
    for name, state in states.items():
        tags = state.device.tags.keys()
        if parts(f"{prefix}/{name}/state")[0].get("online") != state.online:
            yield f"state: of {name}"
        if {tag for part in parts(f"{prefix}/{name}/meta") for tag in part.get("tags", ())} != tags:
            yield f"meta: of {name}"
        if consumer.options.format == "json":
            latest = parts(f"{prefix}/{name}/latest")
            whole = {tag for part in latest for tag in part.get("values", ())} == tags
            if not whole or any(part.get("ts", 0) < plant.snapshot_ts[name] for part in latest):
                yield f"latest: of {name}"
            continue
        for tag, value in state.values.items():
            topic = f"{prefix}/{name}/tags/{tag}"
            last = orjson.loads(consumer.last_payload.get(topic) or "{}")
            # A device that is offline cannot be read again, so its topics may be absent.
            for what, shown in (("retained tag", left.pop(topic, {})), ("last message of a tag", last)):
                if shown.get("value") != value:
                    yield f"{what}: {topic} is {shown}, not {value}"
    if left and not consumer.may_keep_old_topics:
        yield f"not cleared: {min(left)}"
