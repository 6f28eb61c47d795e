"""Verifies a JWT against a JWK Set with PyJWT, and prints its header and claims."""

import json
import sys

import jwt

key_set, token, *audience = sys.argv[1:]
header = jwt.get_unverified_header(token)
key = jwt.PyJWKSet.from_json(key_set)[header["kid"]]
claims = jwt.decode(token, key, algorithms=["ES256"], audience=audience or None, options={"require": ["exp", "sub"]})
print(json.dumps({"header": header, "claims": claims}))
