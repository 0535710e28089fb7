"""Tokens as Kubernetes signs them, and the exchange of one for temporary keys."""

import base64
import json
import time
from dataclasses import replace
from typing import Any

import boto3
from botocore import UNSIGNED
from botocore.config import Config
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, utils

from harness.s3 import REGION, Endpoint

NAME = "https://kubernetes.default.svc"


def encoded(value: bytes | dict[str, Any]) -> str:
    return (
        base64.urlsafe_b64encode(value if isinstance(value, bytes) else json.dumps(value).encode()).decode().rstrip("=")
    )


class Issuer:
    def __init__(self, algorithm: str = "RS256") -> None:
        self.algorithm = algorithm
        self.key = (
            rsa.generate_private_key(65537, 2048) if algorithm == "RS256" else ec.generate_private_key(ec.SECP256R1())
        )

    def public_key(self) -> dict[str, str]:
        numbers = self.key.public_key().public_numbers()
        if isinstance(numbers, rsa.RSAPublicNumbers):
            return {"kty": "RSA", "n": encoded(numbers.n.to_bytes(256)), "e": encoded(numbers.e.to_bytes(3))}
        return {"kty": "EC", "crv": "P-256", "x": encoded(numbers.x.to_bytes(32)), "y": encoded(numbers.y.to_bytes(32))}

    def token(self, account: str, **changes: Any) -> str:
        claims = {"iss": NAME, "aud": ["datacache.dev"], "exp": int(time.time()) + 600}
        claims["sub"] = f"system:serviceaccount:{account.replace('/', ':')}"
        signed = f"{encoded({'alg': self.algorithm})}.{encoded(claims | changes)}"
        if isinstance(self.key, rsa.RSAPrivateKey):
            return f"{signed}.{encoded(self.key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256()))}"
        pair = utils.decode_dss_signature(self.key.sign(signed.encode(), ec.ECDSA(hashes.SHA256())))
        return f"{signed}.{encoded(b''.join(number.to_bytes(32) for number in pair))}"


def config_entries(*issuers: Issuer) -> dict[str, str]:
    """What the Secret NAME.config holds for an agent that runs without an operator."""
    keys = json.dumps({"keys": [issuer.public_key() for issuer in issuers]})
    return {"token-issuer": NAME, "token-keys": keys, "session-key": "a session key for tests, and long enough"}


def sign_in(endpoint: Endpoint, client: str, token: str, **options: Any) -> Endpoint:
    config = Config(signature_version=UNSIGNED, retries={"total_max_attempts": 1})
    session: Any = boto3.Session(region_name=REGION)
    sts = session.client("sts", endpoint_url=endpoint.url, config=config)
    role = f"arn:aws:iam::000000000000:role/{client}"
    answer = sts.assume_role_with_web_identity(RoleArn=role, RoleSessionName="test", WebIdentityToken=token, **options)
    keys = answer["Credentials"]
    return replace(endpoint, key=keys["AccessKeyId"], secret=keys["SecretAccessKey"], token=keys["SessionToken"])
