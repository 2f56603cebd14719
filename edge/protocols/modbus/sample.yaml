name: chiller
unit: 1
tags:
  # HR100 counts from 0, as on the wire. A manual that counts from 1 calls the same register 40101.
  - {name: setpoint, address: HR100, type: int16, scale: 0.1, unit: °C, writable: true, min: 4, max: 20}
  - {name: supply_temp, address: IR0, type: int16, scale: 0.1, deadband: 0.2, unit: °C, min: 9, max: 15}
  - {name: power, address: IR2, type: float32, deadband: 0.5, unit: kW, min: 38, max: 52}
  - {name: energy, address: IR4, type: uint32, unit: kWh}
  - {name: compressor_on, address: IR6.0}
  - {name: flow_ok, address: DI0}
  - {name: enable, address: CO0, writable: true}
