configText: |
  node: N
  mqtt: {url: "mqtts://broker.example"}  # password: in a comment is none
  outputs:
    hub: {url: "mqtts://hub.example", platform: azure-iot-hub}
  devices:
    - {name: washer, protocol: sharp-jw, link: "tcp://192.0.2.12:3000", source_port: 3001, tags: [{name: no, address: 04033}]}
outputs:
  hub: {credentials: {existingSecret: azure, usernameKey: ""}}
timeZone: Asia/Tokyo
podSecurityContext: null
securityContext: null
resources: {limits: {example.com/serial: 1}}
