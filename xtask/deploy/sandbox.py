"""What a container engine would give a process: an address, a root folder, volumes and a user.

This runs in network, mount and process namespaces of its own, which have no route out.
"""

import json
import os
import re
import shlex
import shutil
import ssl
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

MESH, DEPLOY = Path(sys.argv[1]), Path(sys.argv[2])
PATH = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
PATIENCE = 90
HOSTS = Path("hosts").absolute()
addresses = {}
last_address = 1


def require(condition, problem):
    if not condition:
        raise SystemExit(f"error: {problem}")


def run(*words):
    words = [str(word) for word in words]
    done = subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE, env={"PATH": PATH})
    require(done.returncode == 0, f"{shlex.join(words[:4])} failed: {done.stdout}{done.stderr}")
    return done.stdout


def until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        require(time.monotonic() < deadline, f"still waiting for {what}; the logs are in {Path.cwd()}")
        time.sleep(0.2)


def prepare():
    require(os.getpid() == 1 and not run("ip", "route").strip(), "start this with `cargo xtask deploy`")
    os.umask(0o022)
    os.makedirs("/run/netns", exist_ok=True)
    run("mount", "-t", "tmpfs", "none", "/run/netns")
    for line in ["link set lo up", "link add lan up type bridge", "address add 10.78.0.1/24 dev lan"]:
        run("ip", *line.split())
    write_hosts()
    run("mount", "--bind", HOSTS, "/etc/hosts")


def write_hosts():
    names = {"localhost": "127.0.0.1", **addresses}
    HOSTS.write_text("".join(f"{address} {name}\n" for name, address in names.items()))


def add_host(name):
    """A network namespace with a new address, to which `name` resolves from now on."""
    global last_address
    last_address += 1
    host, addresses[name] = f"host{last_address}", f"10.78.0.{last_address}"
    for line in [
        f"netns add {host}",
        f"link add {host} up master lan type veth peer name eth0 netns {host}",
        f"-n {host} address add {addresses[name]}/24 dev eth0",
        f"-n {host} link set eth0 up",
        f"-n {host} link set lo up",
    ]:
        run("ip", *line.split())
    write_hosts()
    return host


class Image:
    """The last stage of the Dockerfile. Its RUN lines are not run, and the binary is the one given."""

    def __init__(self):
        stage = (DEPLOY / "Dockerfile").read_text().rsplit("\nFROM ", 1)[1]
        value = lambda word: re.search(rf"^{word} (.*)", stage, re.M)[1]
        self.user, self.entrypoint, self.command = value("USER"), json.loads(value("ENTRYPOINT")), json.loads(value("CMD"))
        require(re.fullmatch(r"[1-9]\d*:[1-9]\d*", self.user), "the image must name a user other than root, by number")
        copies = re.findall(r"^COPY (--from=\S+ )?(\S+) (\S+)", stage, re.M)
        self.files = {to: MESH if built else DEPLOY.parents[2] / source for built, source, to in copies}


class Container:
    """A process whose root folder belongs to root, so that it can write only to its volumes."""

    def __init__(self, name, words, user, variables, volumes):
        """`volumes` maps a path inside to a folder, and whether it is writable."""
        self.name, host = name, add_host(name)
        self.root, self.log = Path(host).absolute(), Path(f"{host}-{name}.log")
        mounts = {"/etc/hosts": (HOSTS, False), **{to: (file, False) for to, file in Image().files.items()}}
        (self.root / "usr").mkdir(parents=True)
        for folder in map(Path, ["/bin", "/lib", "/lib64", "/usr/bin", "/usr/lib", "/usr/lib64"]):
            if folder.exists():
                mounts[str(folder)] = (folder.resolve(), False)
        script = []
        for to, (source, writable) in {**mounts, **volumes}.items():
            inside = self.root / to.lstrip("/")
            inside.parent.mkdir(parents=True, exist_ok=True)
            inside.mkdir(exist_ok=True) if source.is_dir() else inside.touch()
            script.append(shlex.join(["mount", "-o", "bind,rw" if writable else "bind,ro", str(source), str(inside)]))
        script.append(shlex.join(["exec", "chroot", f"--userspec={user}", str(self.root), *words]))
        # `ip netns exec` gives it mounts of its own.
        command = [shutil.which("ip", path=PATH), "netns", "exec", host, "sh", "-ec", "\n".join(script)]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(command, env={"PATH": PATH, **variables}, stdout=log, stderr=log)

    def wait(self):
        code = self.process.wait(PATIENCE)
        require(code == 0, f"{self.name} ended with {code}:\n{self.log.read_text()}")
        return self.log.read_text()

    def stop(self):
        self.process.terminate()
        self.wait()

    def probe(self, scheme, port, path):
        """Waits for a 200. Like the kubelet, it does not verify the certificate."""
        unverified = urllib.request.HTTPSHandler(context=ssl._create_unverified_context())
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), unverified)

        def answers():
            require(self.process.poll() is None, f"{self.name} has ended:\n{self.log.read_text()}")
            try:
                return opener.open(f"{scheme}://{addresses[self.name]}:{port}{path}", timeout=5).status == 200
            except OSError:
                return False

        until(answers, f"{path} of {self.name}")


def exercise(nodes, start, ca, token):
    """Stores an event on all of `nodes`, and reads it after each has come back at a new address."""

    def mesh(node, *words):
        return run(MESH, *words, "--url", f"https://{node.name}:8443", "--ca", ca, "--token", token)

    def await_all():
        for node in nodes:
            alive = lambda: [member["state"] for member in json.loads(mesh(node, "members", "--json"))["members"]]
            until(lambda: alive() == ["alive"] * len(nodes), f"{node.name} to see all members")

    await_all()
    mesh(nodes[0], "pub", "deploy.check", "kept", "--replicas", len(nodes))
    for number, node in enumerate(nodes):
        node.stop()
        nodes[number] = start(number)
        nodes[number].probe("https", 8443, "/readyz")
        await_all()
    events = mesh(nodes[-1], "replay", "deploy.*")
    require(events == "deploy.check kept\n", f"after a rolling restart the replay is {events!r}")
    for node in nodes:
        node.stop()
