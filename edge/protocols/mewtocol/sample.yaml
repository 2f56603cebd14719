name: press
allow: [start, stop]
tags:
  - {name: speed_setpoint, address: DT100, type: int16, unit: rpm, writable: true, min: 0, max: 3000}
  - {name: speed, address: DT101, type: int16, unit: rpm, min: 1150, max: 1250}
  - {name: oil_temp, address: DT102, type: int16, scale: 0.1, deadband: 0.2, unit: °C, min: 38, max: 55}
  - {name: ram_pressure, address: DDT104, type: float32, unit: MPa, min: 12, max: 18}
  - {name: strokes, address: DDT106, type: uint32, unit: strokes}
  - {name: part_present, address: X1F}
  - {name: clamp_closed, address: Y20}
