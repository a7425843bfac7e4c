"""A CDS client's keys and tokens."""

import json
import time
import uuid

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa

PUBLIC_URL, ISSUER = "https://cds.hospital.test/abslope", "https://ehr.hospital.test"
KEYS = {"ec": ec.generate_private_key(ec.SECP384R1()), "rsa": rsa.generate_private_key(65537, 2048)}


def jwk(key, **members):
    kind = jwt.algorithms.ECAlgorithm if hasattr(key, "curve") else jwt.algorithms.RSAAlgorithm
    return kind.to_jwk(key, as_dict=True) | members


def write_jwks(path, *kids):
    path.write_text(json.dumps({"keys": [jwk(KEYS[kid].public_key(), kid=kid) for kid in kids or KEYS]}))
    return path


def token(path="/cds-services", algorithm="ES384", key=KEYS["ec"], header=None, **changes):
    now = int(time.time())
    claims = {
        "iss": ISSUER,
        "aud": PUBLIC_URL + path,
        "iat": now,
        "exp": now + 1800,
        "jti": str(uuid.uuid4()),
    }
    claims = {name: value for name, value in (claims | changes).items() if value is not None}
    return jwt.PyJWS().encode(json.dumps(claims).encode(), key, algorithm, {"kid": "ec"} | (header or {}))


def bearer(credential):
    return {"Authorization": f"Bearer {credential}"}
