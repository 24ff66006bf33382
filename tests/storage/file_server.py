"""An FTP or SFTP server on loopback. `file_server.py PROTOCOL FOLDER PASSWORD` prints its port."""

import asyncio
import logging
import signal
import sys

UNLISTABLE = "private"
"""Root can read anything, so a folder of this name stands for one that is closed to the user."""


def serve_ftp(folder, password):
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.filesystems import AbstractedFS
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.servers import FTPServer

    class Files(AbstractedFS):
        def listdir(self, path):
            if path.endswith(UNLISTABLE):
                raise PermissionError(13, "Permission denied")
            return super().listdir(path)

    FTPHandler.authorizer, FTPHandler.abstracted_fs = DummyAuthorizer(), Files
    FTPHandler.authorizer.add_user("user", password, folder, perm="elradfmwMT")
    FTPHandler.auth_failed_timeout = 0
    server = FTPServer(("127.0.0.1", 0), FTPHandler)
    print(server.address[1], flush=True)
    server.serve_forever()


async def serve_sftp(folder, password):
    import asyncssh

    class Login(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, user, given):
            return given == password

    class Files(asyncssh.SFTPServer):
        def scandir(self, path):
            if path.endswith(UNLISTABLE.encode()):
                raise PermissionError(13, "Permission denied")
            return super().scandir(path)

    server = await asyncssh.listen(
        "127.0.0.1",
        0,
        server_factory=Login,
        server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
        sftp_factory=lambda channel: Files(channel, chroot=folder.encode()),
    )
    print(server.get_port(), flush=True)
    await server.wait_closed()


if __name__ == "__main__":
    logging.basicConfig(level=logging.CRITICAL)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    protocol, *arguments = sys.argv[1:]
    serve_ftp(*arguments) if protocol == "ftp" else asyncio.run(serve_sftp(*arguments))
