# A temperature controller and an inverter on one RS-485 line.
#   plc-edge simulate examples/modbus-rtu.yaml
#   plc-edge run examples/modbus-rtu.yaml --simulated
# For real devices, use a link such as serial:///dev/ttyUSB0?baud=19200&parity=N, or for a raw device
# server tcp://192.0.2.10:4001?baud=19200. Without `parity`, it is even.
node: dryer
mqtt:
  url: mqtt://127.0.0.1:1883
devices:
  - name: heater
    protocol: modbus
    link: &line serial:///tmp/plc-edge-modbus?baud=19200
    unit: 1
    write_functions: multiple   # this one lacks function 6
    tags:
      - {name: temperature, address: HR0, type: int16, scale: 0.1, unit: °C, min: 115, max: 125}
      - {name: setpoint, address: HR1, type: int16, scale: 0.1, unit: °C, writable: true, min: 20, max: 180}

  - name: fan
    protocol: modbus
    link: *line
    unit: 2
    max_read: 16
    tags:
      - {name: frequency_setpoint, address: HR0x2001, scale: 0.01, unit: Hz, writable: true, min: 0, max: 50}
      - {name: running, address: HR0x2101.0}
      - {name: frequency, address: HR0x2103, scale: 0.01, unit: Hz, min: 24, max: 26}
