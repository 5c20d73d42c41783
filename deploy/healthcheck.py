"""Exits with 0 if the daemon answers on its dashboard's port, which is the one argument.

It does not ask /health: a daemon delivers key also while its link is halted. Nor does it run `qkdpost status`, whose
imports cost many times as much.
"""

import sys
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException


def main(port: int) -> None:
    try:
        with closing(HTTPConnection("127.0.0.1", port)) as connection:
            connection.request("GET", "/status.json")
            status = connection.getresponse().status
    except (OSError, HTTPException) as error:
        sys.exit(f"No daemon answers on port {port}: {error}")
    if status != HTTPStatus.OK:
        sys.exit(f"The daemon on port {port} answers with HTTP status {status}.")


if __name__ == "__main__":
    main(int(sys.argv[1]))
