asyncapi: 3.0.0
info:
  title: plc-edge JSON topics
  version: 0.1.0
  description: >-
    As the connector sees them. `mqtt.prefix` replaces `plc/{node}`. All messages go at QoS 1, and times are UTC
    epoch milliseconds. Later releases may add fields to what is published.
defaultContentType: application/json

channels:
  status:
    address: plc/{node}/status
    parameters:
      node: {description: The connector's name.}
    messages: {status: {$ref: "#/components/messages/status"}}
  shardStatus:
    address: plc/{node}/status/{shard}
    parameters:
      node: {description: The connector's name.}
      shard: {description: "The shard's number, from 0."}
    messages: {status: {$ref: "#/components/messages/status"}}
  meta:
    address: plc/{node}/{device}/meta
    parameters: &device
      node: {description: The connector's name.}
      device: {description: The device's name.}
    messages: {meta: {$ref: "#/components/messages/meta"}}
  state:
    address: plc/{node}/{device}/state
    parameters: *device
    messages: {state: {$ref: "#/components/messages/state"}}
  data:
    address: plc/{node}/{device}/data
    parameters: *device
    messages: {data: {$ref: "#/components/messages/data"}}
  latest:
    address: plc/{node}/{device}/latest
    parameters: *device
    messages: {data: {$ref: "#/components/messages/data"}}
  metaPart:
    address: plc/{node}/{device}/meta/{part}
    description: The later parts of a `meta` that is too large for the broker.
    parameters: &part
      node: {description: The connector's name.}
      device: {description: The device's name.}
      part: {description: "The part's number, from 2."}
    messages: {meta: {$ref: "#/components/messages/meta"}}
  latestPart:
    address: plc/{node}/{device}/latest/{part}
    parameters: *part
    messages: {data: {$ref: "#/components/messages/data"}}
  tag:
    address: plc/{node}/{device}/tags/{tag}
    description: "With `format: tags`, in place of `data` and `latest`."
    parameters:
      node: {description: The connector's name.}
      device: {description: The device's name.}
      tag: {description: "The tag's name. A / makes levels, and +, #, % and control characters are percent-encoded."}
    messages: {tag: {$ref: "#/components/messages/tag"}}
  event:
    address: plc/{node}/{device}/event
    parameters: *device
    messages: {event: {$ref: "#/components/messages/event"}}
  result:
    address: plc/{node}/{device}/result
    parameters: *device
    messages: {result: {$ref: "#/components/messages/result"}}
  write:
    address: plc/{node}/{device}/cmd/write
    parameters: *device
    messages: {write: {$ref: "#/components/messages/write"}}
  writeTag:
    address: plc/{node}/{device}/cmd/write/{tag}
    parameters:
      node: {description: The connector's name.}
      device: {description: The device's name.}
      tag: {description: The tag's name.}
    description: Also takes ON and OFF for a bool, a quoted number for a number, and bare text for a string.
    messages: {value: {$ref: "#/components/messages/value"}}
  read:
    address: plc/{node}/{device}/cmd/read
    parameters: *device
    messages: {read: {$ref: "#/components/messages/read"}}
  action:
    address: plc/{node}/{device}/cmd/{action}
    parameters:
      node: {description: The connector's name.}
      device: {description: The device's name.}
      action: {description: "One that `meta` lists, such as start or stop."}
    messages: {action: {$ref: "#/components/messages/action"}}

operations:
  sendStatus: {action: send, channel: {$ref: "#/channels/status"}, bindings: &retained {mqtt: {qos: 1, retain: true}}}
  sendShardStatus: {action: send, channel: {$ref: "#/channels/shardStatus"}, bindings: *retained}
  sendMeta: {action: send, channel: {$ref: "#/channels/meta"}, bindings: *retained}
  sendState: {action: send, channel: {$ref: "#/channels/state"}, bindings: *retained}
  sendLatest: {action: send, channel: {$ref: "#/channels/latest"}, bindings: *retained}
  sendMetaPart: {action: send, channel: {$ref: "#/channels/metaPart"}, bindings: *retained}
  sendLatestPart: {action: send, channel: {$ref: "#/channels/latestPart"}, bindings: *retained}
  sendTag: {action: send, channel: {$ref: "#/channels/tag"}, bindings: *retained}
  sendData: {action: send, channel: {$ref: "#/channels/data"}, bindings: &plain {mqtt: {qos: 1, retain: false}}}
  sendEvent: {action: send, channel: {$ref: "#/channels/event"}, bindings: *plain}
  sendResult: {action: send, channel: {$ref: "#/channels/result"}, bindings: *plain}
  receiveWrite: {action: receive, channel: {$ref: "#/channels/write"}, bindings: *plain}
  receiveWriteTag: {action: receive, channel: {$ref: "#/channels/writeTag"}, bindings: *plain}
  receiveRead: {action: receive, channel: {$ref: "#/channels/read"}, bindings: *plain}
  receiveAction: {action: receive, channel: {$ref: "#/channels/action"}, bindings: *plain}

components:
  messages:
    status: {payload: {$ref: "#/components/schemas/status"}}
    meta: {payload: {$ref: "#/components/schemas/meta"}}
    state: {payload: {$ref: "#/components/schemas/state"}}
    data: {payload: {$ref: "#/components/schemas/data"}}
    tag: {payload: {$ref: "#/components/schemas/tag"}}
    event: {payload: {$ref: "#/components/schemas/event"}}
    result: {payload: {$ref: "#/components/schemas/result"}}
    write: {payload: {$ref: "#/components/schemas/write"}}
    value: {payload: {$ref: "#/components/schemas/value"}}
    read: {payload: {$ref: "#/components/schemas/read"}}
    action: {payload: {$ref: "#/components/schemas/action"}}

  schemas:
    time: {type: integer, description: UTC epoch milliseconds.}
    value: {type: [number, boolean, string]}
    epoch: {type: string, description: Changes whenever `seq` must start again.}
    part:
      type: integer
      minimum: 1
      description: >-
        A message that is too large for the broker is divided between its tags or records. Each part is a whole
        message with the same `ts`, `epoch`, `seq` or `id`, and has `part` and `parts`. A message that fits has neither.
    errors: {type: object, minProperties: 1, additionalProperties: {type: string}}
    id: {type: [string, integer, "null"], minLength: 1, maxLength: 128}
    expires: {type: [number, "null"], description: Nothing is sent after this time.}
    status:
      type: object
      required: [online]
      properties:
        online: {type: boolean}
        durable: {const: false, description: "Present while the journal cannot be written, so that data can be lost."}
    meta:
      type: object
      required: [protocol, tags, actions]
      properties:
        protocol: {type: string}
        part: {$ref: "#/components/schemas/part"}
        parts: {$ref: "#/components/schemas/part"}
        tags:
          type: object
          additionalProperties:
            type: object
            required: [address, type, writable]
            properties:
              address: {type: string}
              type: {type: string}
              writable: {type: boolean}
              unit: {type: string}
              description: {type: string}
              min: {type: number}
              max: {type: number}
              scale: {type: number}
              offset: {type: number}
              pulse: {type: number, description: Seconds after which the connector clears the bit again.}
              bits: {type: string, description: "The field's lowest and highest bit, such as 4-7."}
              null_values: {type: array, items: {type: number}, description: Raw values that make the tag null.}
        watchdog:
          type: object
          required: [tag, every]
          properties: {tag: {type: string}, every: {type: number, description: Seconds.}}
        records:
          type: object
          description: By the `source` of their events.
          additionalProperties:
            type: object
            required: [trigger, tags]
            properties: {trigger: {type: string}, ack: {type: string}, tags: {type: array, items: {type: string}}}
        actions:
          type: object
          additionalProperties:
            type: object
            required: [summary, arguments]
            properties:
              summary: {type: string}
              arguments: {type: object, description: A JSON Schema.}
    state:
      type: object
      required: [online, mode, ts, status_topic]
      properties:
        online: {type: boolean, description: True only while `status_topic` is online too.}
        mode: {enum: [run, stop, null]}
        ts: {$ref: "#/components/schemas/time"}
        status_topic: {type: string}
        details: {type: object, description: What the protocol's status adds.}
        reason: {type: string, description: Why it is offline.}
    data:
      type: object
      required: [ts, epoch, seq, values]
      properties:
        ts: {$ref: "#/components/schemas/time"}
        epoch: {$ref: "#/components/schemas/epoch"}
        seq: {type: integer, minimum: 0}
        part: {$ref: "#/components/schemas/part"}
        parts: {$ref: "#/components/schemas/part"}
        values: {type: object, additionalProperties: {type: [number, boolean, string, "null"]}}
        errors: {$ref: "#/components/schemas/errors"}
    tag:
      type: object
      required: [ts, value]
      properties:
        ts: {$ref: "#/components/schemas/time"}
        value: {type: [number, boolean, string, "null"]}
        error: {type: string, description: Why the value is null.}
    event:
      type: object
      required: [ts, epoch, seq, source, records]
      properties:
        ts: {$ref: "#/components/schemas/time"}
        epoch: {$ref: "#/components/schemas/epoch"}
        seq: {type: integer, minimum: 1}
        source: {type: string}
        part: {$ref: "#/components/schemas/part"}
        parts: {$ref: "#/components/schemas/part"}
        first: {type: integer, minimum: 0, description: "In a part, the index of its first record in the whole event."}
        records:
          type: array
          description: "Those of a device's `records` have `trigger`, `values`, and `errors` if a value is null."
          items: {type: object}
    result:
      type: object
      required: [id, action, status, ts]
      properties:
        id: {$ref: "#/components/schemas/id"}
        action: {type: string}
        part: {$ref: "#/components/schemas/part"}
        parts: {$ref: "#/components/schemas/part"}
        status: {enum: [ok, rejected, failed, partial, unknown]}
        ts: {$ref: "#/components/schemas/time"}
        values: {type: object}
        errors: {$ref: "#/components/schemas/errors"}
        error:
          type: object
          required: [code, message]
          properties:
            code:
              enum: [invalid, too_large, unknown_device, unknown_tag, unknown_action, not_allowed, read_only,
                     bad_value, out_of_range, expired, retained, id_reused, busy, unavailable, offline, refused,
                     timeout, bad_reply, unverified, interrupted, internal]
            message: {type: string}
      if: {properties: {status: {const: ok}}}
      then: {not: {required: [error]}}
      else: {required: [error]}
    write:
      type: object
      required: [values]
      additionalProperties: false
      properties:
        id: {$ref: "#/components/schemas/id"}
        expires: {$ref: "#/components/schemas/expires"}
        verify: {type: boolean}
        values:
          type: object
          minProperties: 1
          maxProperties: 1000
          additionalProperties: {$ref: "#/components/schemas/value"}
    read:
      type: object
      additionalProperties: false
      properties:
        id: {$ref: "#/components/schemas/id"}
        expires: {$ref: "#/components/schemas/expires"}
        tags: {type: array, minItems: 1, maxItems: 1000, items: {type: string}}
    action:
      type: object
      description: With the arguments that `meta` gives for the action.
      properties:
        id: {$ref: "#/components/schemas/id"}
        expires: {$ref: "#/components/schemas/expires"}
