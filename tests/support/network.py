"""Home-made certificates, and an HTTP proxy on loopback."""

import asyncio
import contextlib
import subprocess

from tests.support.programs import require_program


def home_made_certificates(folder, names="IP:127.0.0.1"):
    """The paths of an authority with no key usage, as in Mosquitto's recipe, and of a server's certificate and key."""
    folder.mkdir(exist_ok=True)
    (folder / "names").write_text(f"subjectAltName={names}")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    for words in (
        f"req -new -x509 {key} -subj /CN=authority -keyout ca.key -out ca.crt",
        f"req -new {key} -subj /CN=server -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -extfile names -out server.crt",
    ):
        subprocess.run(
            [require_program("openssl"), *words.split()], cwd=folder, check=True, capture_output=True
        )
    return folder / "ca.crt", folder / "server.crt", folder / "server.key"


class MockProxy:
    """`async with MockProxy() as proxy`. It tunnels to ports on loopback, or answers `refusal`."""

    refusal = None

    async def __aenter__(self):
        self.requests = []
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.place = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()

    async def _serve(self, reader, writer):
        self.requests.append(request := (await reader.readuntil(b"\r\n\r\n")).decode())
        writer.write(f"HTTP/1.1 {self.refusal or 200} Said\r\n\r\n".encode())
        if self.refusal:
            return writer.close()
        port = int(request.split()[1].rpartition(":")[2])
        with contextlib.closing(writer), contextlib.suppress(ConnectionError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
            await asyncio.gather(_copy(reader, far_writer), _copy(far_reader, writer))
        return None


async def _copy(reader, writer):
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        while data := await reader.read(2**16):
            writer.write(data)
