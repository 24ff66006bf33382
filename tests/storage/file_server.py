"""An FTP or SFTP server on loopback. `file_server.py PROTOCOL FOLDER` prints its port.

It serves FOLDER/served, and reads how to behave from the other files of FOLDER.
"""

import asyncio
import logging
import signal
import sys
import threading
from pathlib import Path

UNLISTABLE = "private"
"""Root can read anything, so a folder of this name stands for one that is closed to the user."""


class Faults:
    """Mishaps to come, as files, so that another process can take them.

    An operation is connect, stat, list, read, write, rename or remove. It may `stall`, `fail` for
    the moment, `drop` its connection, or be done and `lose` its answer.
    """

    def __init__(self, folder):
        self.folder = Path(folder)

    def plan(self, operation, mishap, times=1):
        for number in range(times):
            (self.folder / f"fault.{operation}.{number}.{mishap}").touch()

    def left(self):
        return len(list(self.folder.glob("fault.*")))

    def take(self, operation):
        for file in self.folder.glob(f"fault.{operation}.*"):
            file.unlink(missing_ok=True)
            return file.suffix[1:]
        return None

    def clear(self):
        for file in self.folder.glob("fault.*"):
            file.unlink(missing_ok=True)


def accepts(home, password):
    with (home / "logins").open("a") as logins:
        print("tried", file=logins)
    return password == (home / "password").read_text()


def serve_ftp(home, faults):
    from pyftpdlib.authorizers import AuthenticationFailed, DummyAuthorizer
    from pyftpdlib.filesystems import AbstractedFS
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.servers import ThreadedFTPServer

    operations = {"USER": "connect", "SIZE": "stat", "MLSD": "list", "RETR": "read"}
    operations |= {"STOR": "write", "RNTO": "rename", "DELE": "remove"}

    class Login(DummyAuthorizer):
        def validate_authentication(self, user, password, handler):
            if not accepts(home, password):
                raise AuthenticationFailed

    class Files(AbstractedFS):
        def listdir(self, path):
            if path.endswith(UNLISTABLE):
                raise PermissionError(13, "Permission denied")
            return super().listdir(path)

    class Handler(FTPHandler):
        authorizer, abstracted_fs, auth_failed_timeout = Login(), Files, 0

        def pre_process_command(self, line, command, argument):
            mishap = faults.take(operations.get(command))
            if command in ("MLSD", "MLST") and (home / "plain").exists():
                self.respond("500 Unknown command.")
            elif mishap == "stall":
                threading.Event().wait()
            elif mishap == "fail":
                self.respond("451 Local error in processing.")
            elif mishap == "drop":
                self.close()
            else:
                if mishap == "lose":
                    self.respond = lambda *_, **__: self.close()
                super().pre_process_command(line, command, argument)

    Handler.authorizer.add_user("user", "", str(home / "served"), perm="elradfmwMT")
    server = ThreadedFTPServer(("127.0.0.1", 0), Handler)
    print(server.address[1], flush=True)
    server.serve_forever()


async def serve_sftp(home, faults):
    import asyncssh

    async def suffer(operation, connection, work=lambda: None):
        if (mishap := faults.take(operation)) == "stall":
            await asyncio.Future()
        answer = work() if mishap in (None, "lose") else None
        if mishap:
            connection.abort()
            await asyncio.Future()
        return answer

    class Login(asyncssh.SSHServer):
        def connection_made(self, connection):
            self.connection = connection

        def password_auth_supported(self):
            return True

        async def validate_password(self, user, password):
            return await suffer("connect", self.connection, lambda: accepts(home, password))

    def prone(operation, method):
        async def prone_method(self, *arguments):
            return await suffer(operation, self.connection, lambda: method(self, *arguments))

        return prone_method

    class Files(asyncssh.SFTPServer):
        stat = prone("stat", asyncssh.SFTPServer.stat)
        read = prone("read", asyncssh.SFTPServer.read)
        write = prone("write", asyncssh.SFTPServer.write)
        rename = prone("rename", asyncssh.SFTPServer.rename)
        remove = prone("remove", asyncssh.SFTPServer.remove)

        async def posix_rename(self, old, new):
            if (home / "plain").exists():
                raise NotImplementedError
            return await prone("rename", asyncssh.SFTPServer.posix_rename)(self, old, new)

        async def scandir(self, path):
            if path.endswith(UNLISTABLE.encode()):
                raise PermissionError(13, "Permission denied")
            await suffer("list", self.connection)
            async for name in super().scandir(path):
                yield name

    kinds = "ssh-ed25519", "ecdsa-sha2-nistp256"
    keys = [asyncssh.generate_private_key(kind) for kind in kinds]
    (home / "keys").write_bytes(b"".join(key.export_public_key() for key in keys))
    server = await asyncssh.listen(
        "127.0.0.1",
        0,
        server_factory=Login,
        server_host_keys=keys,
        sftp_factory=lambda channel: Files(channel, chroot=bytes(home / "served")),
    )
    print(server.get_port(), flush=True)
    await server.wait_closed()


if __name__ == "__main__":
    logging.basicConfig(level=logging.CRITICAL, handlers=[logging.NullHandler()])
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    protocol, folder = sys.argv[1:]
    arguments = Path(folder), Faults(folder)
    serve_ftp(*arguments) if protocol == "ftp" else asyncio.run(serve_sftp(*arguments))
