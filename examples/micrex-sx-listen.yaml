# PLCs whose programs send to the connector with M_OPEN and M_SEND.
#   plc-edge run examples/micrex-sx-listen.yaml --simulated
#   plc-edge simulate examples/micrex-sx-listen.yaml
node: packing-line
mqtt:
  url: mqtt://127.0.0.1:1883
devices:
  - name: checkweigher  # fixed-buffer mode: the PLC learns that each message was stored
    protocol: micrex-sx
    # For a real PLC, listen on this computer's address on the plant network, and list the module's in peers.
    # The port is the module's partner-port base (256 unless changed) plus M_OPEN's partner port number.
    link: listen://127.0.0.1:15508
    peers: [127.0.0.1]
    publish: always  # every pack in full, even if it weighs the same as the last
    tags:
      - {name: pack_number, address: W0, type: uint32}
      - {name: weight, address: W2, scale: 0.1, unit: g, min: 495, max: 505}
      - {name: rejected, address: W3.0}

  - name: sealer  # general mode: two words, as ASCII text, with no answer
    protocol: micrex-sx
    link: listen+udp://127.0.0.1:15509
    peers: [127.0.0.1]
    framing: record
    record_bytes: 4
    code: ascii
    tags:
      - {name: jaw_temperature, address: W0, type: int16, unit: °C, min: 160, max: 175}
      - {name: cycles, address: W1}
