# A SAVENET gateway with six terminals.
#   plc-edge simulate examples/savenet.yaml
#   plc-edge run examples/savenet.yaml --simulated
# For a real one, change the host, list its terminals, and take `coding` from `plc-edge probe savenet LINK`.
# Do the checks under "First contact" in docs/protocols/savenet.md before you wire any output.
node: utilities
mqtt:
  url: mqtt://127.0.0.1:1883
devices:
  - name: pump_house
    protocol: savenet
    link: tcp://127.0.0.1:5000
    scan: 500ms
    terminals: {1: di, 2: pulse, 4: ai8, 5: multi-ad, 6: ao4, 7: do}
    autostart: true                    # start the bus scan after power-up; this drives the outputs
    watches:
      - {address: DI1, rising: 0x0002, falling: 0}   # CHG0
    allow: [start, stop, clear_counter]
    tags:
      - {name: pump_running, address: DI1.0}
      - {name: surge_seen, address: CHG0.1, writable: true}   # stays true until false is written
      - {name: water_meter, address: CNT2.1, scale: 10, unit: L}
      - {name: tank_level, address: AI4.0, scale: 0.001, unit: m, min: 1.8, max: 3.4, deadband: 0.01}
      - {name: brine_temp, address: AI5.0, scale: 0.1, unit: °C, min: -12, max: -4}
      - {name: valve_opening, address: AO6.0, scale: 0.025, unit: "%", writable: true, min: 0, max: 100}
      - {name: beacon, address: DO7.0, writable: true}
