# The least: a root key in a Secret.
image: {repository: keyvouch}
database: {secret: database, caSecret: authority}
rootKey: {file: {secret: root-key}}
tls: {secret: tls}
