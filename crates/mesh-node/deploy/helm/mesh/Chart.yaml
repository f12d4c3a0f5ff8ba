apiVersion: v2
name: mesh
description: The nodes of one mesh realm
type: application
version: 0.1.0
appVersion: "0.1.0"
