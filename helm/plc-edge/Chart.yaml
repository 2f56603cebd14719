apiVersion: v2
name: plc-edge
description: An MQTT edge connector for MEWTOCOL, MICREX-SX, Sharp JW, Azbil CPL, SAVENET and Modbus devices
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.25.0-0"
