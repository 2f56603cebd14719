# A DMC50 on Ethernet: two CTRL modules behind one ME20X COM module.
#   plc-edge simulate examples/cpl.yaml
#   plc-edge run examples/cpl.yaml --simulated
# For a real one, change the host in both links, the switches, and the addresses to those of your program.
node: heat-treatment
mqtt:
  url: mqtt://127.0.0.1:1883
devices:
  - name: furnace
    protocol: cpl
    link: tcp://127.0.0.1:1252   # port 1253 is taken in turn after a failure
    station: 1                   # the COM module's rotary switch
    sub: 1                       # the CTRL module's
    tags:
      # Variables, at the network addresses given to them in the ISaGRAF dictionary.
      - {name: setpoint, address: "00000001", type: float32, unit: °C, writable: true, min: 0, max: 950}
      - {name: batches, address: "00000010", type: int32}
      # Parameters. These tags and the two above travel in one RN frame.
      - {name: zone1_temp, address: "0E100101", type: float32, unit: °C, min: 838, max: 862, deadband: 0.2}
      - {name: door_closed, address: "0E500101", type: bool}
      - {name: system_alarm, address: "0C100101", type: uint32}

  - name: quench
    protocol: cpl
    link: tcp://127.0.0.1:1252
    station: 1
    sub: 2
    scan: 2s
    tags:
      - {name: oil_temp, address: "0E100101", type: float32, unit: °C, min: 55, max: 80, deadband: 0.2}
      - {name: agitator_on, address: "00000020", type: bool, writable: true}
