# A parts washer with a Sharp JW and a JW-51CM Ethernet module. With a broker on 127.0.0.1:1883:
#
#   plc-edge simulate examples/sharp-jw.yaml
#   plc-edge run examples/sharp-jw.yaml --simulated
#   mosquitto_sub -v -t 'plc/#'
#   mosquitto_pub -t plc/wash-line/washer/cmd/write/wash_time -m 120
#   mosquitto_pub -t plc/wash-line/washer/cmd/write_ring \
#     -m '{"ring": "orders", "records": [{"part": "A-17", "quantity": 40}]}'
node: wash-line
mqtt:
  url: mqtt://127.0.0.1:1883
devices:
  - name: washer
    protocol: sharp-jw
    # For a real PLC: the module's address, and the port of a connection that is TCP_Passive (or udp://).
    link: tcp://127.0.0.1:3000
    # source_port: 3001               # a real module needs this, to accept a connection after a crash
    # route: {slot: 2, station: 3}    # for a PLC on the satellite net behind the module
    scan: 500ms
    allow: [start, stop, read_clock, set_clock, reset_timer, write_ring]
    tags:
      - {name: wash_time, address: "09000", type: uint16, unit: s, writable: true, min: 10, max: 600}
      - {name: bath_temp, address: "09002", type: int16, scale: 0.1, unit: °C, min: 55, max: 65}
      - {name: baskets_washed, address: "F1:000000", type: uint32}
      - {name: dry_elapsed, address: TMR0002, scale: 0.1, unit: s, min: 0, max: 90}
      - {name: pump_running, address: "04033"}
      - {name: rinse_enabled, address: "04034", writable: true}
      - {name: recipe, address: "BUF01:0000", type: string, length: 8, writable: true}
      - {name: system_204, address: "#0204", scan: 60s}
    # Reading a ring empties it. For a real PLC, list only rings that no other host reads.
    rings:
      - name: baskets
        number: "00"
        record_length: 8
        fields:
          - {name: serial, at: 0, type: uint32}
          - {name: peak_temp, at: 4, type: int16, scale: 0.1}
          - {name: passed, at: 6, bit: 0}
      - name: orders
        number: "01"
        direction: write
        record_length: 8
        fields:
          - {name: part, at: 0, type: string, length: 6}
          - {name: quantity, at: 6, type: bcd16, min: 1, max: 500}
