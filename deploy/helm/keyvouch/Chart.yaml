apiVersion: v2
name: keyvouch
description: An attestation-gated key broker and KMS
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.27.0-0"
