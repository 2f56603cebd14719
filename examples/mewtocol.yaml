# Two Panasonic PLCs. `plc-edge simulate examples/mewtocol.yaml` plays them.
node: line-1
mqtt:
  url: mqtt://127.0.0.1:1883
devices:
  # An FP3 behind an ET-LAN unit.
  - name: press
    protocol: mewtocol
    link: tcp://127.0.0.1:4097  # the unit's address, and the connection's own port
    station: 1                  # the unit's MEWTOCOL station number
    host_station: 2             # the partner station in the connection's settings
    scan: 500ms
    allow: [start, stop]        # these need the CPU's mode switch at REMOTE
    tags:
      - {name: speed_setpoint, address: DT100, type: int16, unit: rpm, writable: true, min: 0, max: 3000}
      - {name: speed, address: DT101, type: int16, unit: rpm, min: 1150, max: 1250}
      - {name: oil_temp, address: DT102, type: int16, scale: 0.1, deadband: 0.2, unit: °C, min: 38, max: 55}
      - {name: strokes, address: DDT106, type: uint32}
      - {name: part_present, address: X1F}
      - {name: lamp_test, address: R10A, writable: true}
      - {name: dwell_done, address: T5}

  # An FP0H, FP7 or FP-XH through its own Ethernet port, or any model through a serial port.
  - name: washer
    protocol: mewtocol
    link: tcp://127.0.0.1:9094  # or serial:///dev/ttyUSB0?baud=9600&parity=O
    framing: bare               # these ports do not use the header of an ET-LAN unit
    frames: short               # every model has '%' frames; `long` reads more at once
    tags:
      - {name: bath_temp, address: DDT200, type: float32, unit: °C, min: 58, max: 64}
      - {name: cycle_time_left, address: EV3, scale: 0.1, unit: s, min: 0, max: 90}
      - {name: pump_on, address: Y20}
      - {name: recipe, address: DT300, type: string, length: 8, layout: fpwin}  # a STRING[8] of FPWIN Pro
