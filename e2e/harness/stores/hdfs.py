"""A real HDFS, as plain Java processes. Its own client here is WebHDFS, or Hadoop's shell."""

import getpass
import json
import signal
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, urlencode
from urllib.request import Request, urlopen

from harness import maven
from harness.process import Server, eventually, free_port, run
from harness.stores import Store

VERSION = "3.5.0"
ROOT, USER, REALM = "/user/hive/warehouse", "hive", "EXAMPLE.COM"
NAME_NODE = "org.apache.hadoop.hdfs.server.namenode.NameNode"
LOGGING = """log4j.rootLogger=WARN,console
log4j.appender.console=org.apache.log4j.ConsoleAppender
log4j.appender.console.target=System.err
log4j.appender.console.layout=org.apache.log4j.SimpleLayout
"""


class Hdfs(Store):
    """One DataNode, and one NameNode, or a pair of them that share a directory of edits."""

    kind, url = "hdfs", f"hdfs://cluster{ROOT}/"

    def __init__(self, stack: ExitStack, directory: Path, name_nodes: int, changes: Mapping[str, str]) -> None:
        self.stack, self.directory = stack, directory
        self.is_quick_to_start = True
        for name in ("hdfs", "datanode", "static"):
            (directory / "webapps" / name).mkdir(parents=True)
        (directory / "log4j.properties").write_text(LOGGING)
        self.rpc_ports = [free_port() for _ in range(name_nodes)]
        self.web_ports = [free_port() for _ in range(name_nodes)]
        self.data_port, self.data_web_port = free_port(), free_port()
        self.name_nodes: dict[int, Server] = {}
        self.settings = {"nameNodes": [f"localhost:{port}" for port in self.rpc_ports], "path": ROOT, "user": USER}
        self.secrets = {}
        self.site = {
            "fs.defaultFS": f"hdfs://localhost:{self.rpc_ports[0]}",
            "dfs.namenode.http-address": f"localhost:{self.web_ports[0]}",
            "hadoop.tmp.dir": str(directory / "data"),
            "dfs.datanode.hostname": "localhost",
            "dfs.datanode.address": f"127.0.0.1:{self.data_port}",
            "dfs.datanode.http.address": f"127.0.0.1:{self.data_web_port}",
            "dfs.datanode.ipc.address": f"127.0.0.1:{free_port()}",
            "dfs.replication": "1",
            "dfs.blocksize": "4m",
            "dfs.heartbeat.interval": "1s",
            "dfs.namenode.safemode.extension": "0",
            "dfs.namenode.edits.noeditlogchannelflush": "true",
            "dfs.namenode.redundancy.considerLoad": "false",
            **changes,
        }
        if name_nodes > 1:
            self._pair()

    def _pair(self) -> None:
        (self.directory / "edits").mkdir()
        proxy = "org.apache.hadoop.hdfs.server.namenode.ha.ConfiguredFailoverProxyProvider"
        self.site |= {"fs.defaultFS": "hdfs://cluster", "dfs.nameservices": "cluster"}
        self.site |= {"dfs.ha.namenodes.cluster": "0,1", "dfs.client.failover.proxy.provider.cluster": proxy}
        self.site["dfs.namenode.shared.edits.dir"] = f"file://{self.directory}/edits"
        for number in (0, 1):
            self.site[f"dfs.namenode.rpc-address.cluster.{number}"] = f"localhost:{self.rpc_ports[number]}"
            self.site[f"dfs.namenode.http-address.cluster.{number}"] = f"localhost:{self.web_ports[number]}"

    def java(self, *arguments: str | Path) -> list[str | Path]:
        artifacts = ("hadoop-hdfs", "hadoop-hdfs-client", "hadoop-common", "hadoop-minikdc")
        jars = maven.jars(f"hdfs-{VERSION}", *(f"org.apache.hadoop:{name}:{VERSION}" for name in artifacts))
        options = ["-Xmx1g", "-XX:+UseSerialGC", f"-Djava.security.krb5.conf={self.directory}/kdc/krb5.conf"]
        options += ["--add-opens=java.base/java.lang=ALL-UNNAMED", "-Djava.net.preferIPv4Stack=true"]
        options += ["-XX:TieredStopAtLevel=1"] * self.is_quick_to_start
        return ["java", *options, "-cp", f"{self.directory}:{jars}/*", *arguments]

    def serve(self, name: str, *arguments: str | Path) -> Server:
        server = Server(self.java(*arguments), self.directory / f"{name}.log")
        self.stack.callback(server.stop, signal.SIGKILL)
        return server

    def use_kerberos(self) -> None:
        """Turns on all that a secure cluster can have: logins, block tokens, and privacy for calls and for data."""
        directory, port = self.directory / "kdc", free_port()
        directory.mkdir()
        (directory / "settings").write_text(f"kdc.port={port}\nkdc.bind.address=localhost\n")
        keytab, principals = directory / "keytab", (USER, "hdfs/localhost", "HTTP/localhost")
        kdc = self.serve(
            "kdc", "org.apache.hadoop.minikdc.MiniKdc", directory, directory / "settings", keytab, *principals
        )
        eventually(lambda: "Standalone MiniKdc Running" in kdc.log.read_text(), 60)
        self.site |= {"hadoop.security.authentication": "kerberos", "hadoop.rpc.protection": "privacy"}
        self.site |= {"dfs.block.access.token.enable": "true", "dfs.data.transfer.protection": "privacy"}
        self.site |= {"ignore.secure.ports.for.testing": "true", "dfs.permissions.enabled": "false"}
        self.site["dfs.encrypt.data.transfer.cipher.suites"] = "AES/CTR/NoPadding"
        for role in ("namenode", "datanode"):
            self.site[f"dfs.{role}.keytab.file"] = str(keytab)
            self.site[f"dfs.{role}.kerberos.principal"] = f"hdfs/localhost@{REALM}"
        self.site["dfs.web.authentication.kerberos.principal"] = f"HTTP/localhost@{REALM}"
        defaults = f"default_realm = {REALM}\nudp_preference_limit = 1\ndns_canonicalize_hostname = false"
        defaults += '\nqualify_shortname = ""\ndns_lookup_kdc = false'
        config = f"[libdefaults]\n{defaults}\n[realms]\n{REALM} = {{\nkdc = localhost:{port}\n}}\n"
        entries: dict[str, str | bytes] = {
            "hive.keytab": keytab.read_bytes(),
            "krb5.conf": config,
            "principal": f"{USER}@{REALM}",
        }
        self.secrets, self.settings["kerberosSecret"] = {"hdfs-keytab": entries}, "hdfs-keytab"

    def _name_node(self, number: int) -> list[str]:
        own = [f"-Ddfs.namenode.name.dir=file://{self.directory}/names-{number}"]
        return [NAME_NODE, *own, *[f"-Ddfs.ha.namenode.id={number}"] * (len(self.rpc_ports) > 1)]

    def start(self) -> None:
        entry = "<property><name>{}</name><value>{}</value></property>"
        properties = "".join(entry.format(*each) for each in self.site.items())
        for name in ("core-site.xml", "hdfs-site.xml"):
            (self.directory / name).write_text(f"<configuration>{properties}</configuration>")
        run(*self.java(*self._name_node(0), "-format", "-force"))
        for number in range(1, len(self.rpc_ports)):
            run("cp", "-r", self.directory / "names-0", self.directory / f"names-{number}")
        for number in range(len(self.rpc_ports)):
            self.name_nodes[number] = self.serve(f"namenode-{number}", *self._name_node(number))
        data_node = self.serve("datanode", "org.apache.hadoop.hdfs.server.datanode.DataNode")
        for number, server in self.name_nodes.items():
            server.await_port(self.rpc_ports[number])
        data_node.await_port(self.data_web_port)
        if len(self.rpc_ports) > 1:
            self.activate(0)
            self.shell("-mkdir", "-p", ROOT)
            return
        eventually(lambda: self.figure("FSNamesystemState", "NumLiveDataNodes"), 60)
        self.web("PUT", "", "MKDIRS")
        self.web("PUT", "", "SETOWNER", owner=USER)

    def _tool(self, *arguments: str | Path) -> str:
        keytab = self.directory / "kdc/keytab"
        login = {"KRB5KEYTAB": str(keytab), "KRB5PRINCIPAL": f"hdfs/localhost@{REALM}"} if keytab.exists() else {}
        return run(*self.java(*arguments), env=login)

    def shell(self, *arguments: str | Path) -> str:
        return self._tool("org.apache.hadoop.fs.FsShell", *arguments)

    def activate(self, number: int) -> None:
        self._tool("org.apache.hadoop.hdfs.tools.DFSHAAdmin", "-transitionToActive", "--forceactive", str(number))

    def figure(self, bean: str, name: str) -> int:
        with urlopen(f"http://localhost:{self.web_ports[0]}/jmx?qry=Hadoop:service=NameNode,name={bean}") as answer:
            return int(sum(each[name] for each in json.load(answer)["beans"]))

    def web(self, method: str, key: str, operation: str, data: bytes | None = None, **parameters: str) -> bytes:
        """One call of WebHDFS, as the superuser. A call with data goes straight to the DataNode."""
        port, query = self.web_ports[0], {"op": operation, "user.name": getpass.getuser(), **parameters}
        if data is not None:
            port, query["namenoderpcaddress"] = self.data_web_port, f"localhost:{self.rpc_ports[0]}"
        url = f"http://localhost:{port}/webhdfs/v1{ROOT}/{quote(key)}?{urlencode(query)}"
        with urlopen(Request(url, data, method=method)) as answer:
            return bytes(answer.read())

    def put(self, key: str, data: bytes) -> bytes:
        self.web("PUT", key, "CREATE", data, overwrite="true", **{"user.name": USER})
        return data

    def get(self, key: str) -> bytes:
        return self.web("GET", key, "OPEN")

    def entries(self, directory: str) -> list[Any]:
        try:
            return list(json.loads(self.web("GET", directory, "LISTSTATUS"))["FileStatuses"]["FileStatus"])
        except HTTPError as error:
            if error.code != 404:
                raise
            return []

    def keys(self, prefix: str) -> list[str]:
        """A directory that is empty counts too."""
        found: list[str] = []
        for entry in self.entries(prefix):
            key = prefix + entry["pathSuffix"]
            found += (self.keys(f"{key}/") or [f"{key}/"]) if entry["type"] == "DIRECTORY" else [key]
        return sorted(found)


@contextmanager
def hdfs(directory: Path, is_secure_pair: bool = False, changes: Mapping[str, str] | None = None) -> Iterator[Hdfs]:
    """`changes` are settings of hdfs-site.xml."""
    with ExitStack() as stack:
        cluster = Hdfs(stack, directory, 2 if is_secure_pair else 1, changes or {})
        if is_secure_pair:
            cluster.use_kerberos()
        cluster.start()
        yield cluster
