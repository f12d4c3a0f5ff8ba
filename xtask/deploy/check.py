"""Validates the deploy files, and starts real nodes as each of them describes."""

import configparser
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import helm_python as helm
import kubernetes_validate
import yaml
from sandbox import DEPLOY, MESH, Container, Image, exercise, prepare, require, run

CHART = DEPLOY / "helm/mesh"
KUBERNETES = ["1.30", "1.37"]
NAMESPACE = "events"
VERSION = run(MESH, "--version").split()[1]


def folder(name):
    Path(name).mkdir(parents=True, exist_ok=True)
    return Path(name).absolute()


def hand_over(top, user, group, file_mode):
    for path in [top, *top.rglob("*")]:
        os.chown(path, user, group)
        path.chmod(0o2770 if path.is_dir() else file_mode)


def refuses(action):
    try:
        action()
    except (helm.HelmError, kubernetes_validate.ValidationError):
        return True
    return False


def render(release, values):
    report = helm.lint(CHART, values, strict=True)
    require(not report["errors"], f"helm lint: {report}")
    with helm.Chart.load(CHART) as chart:
        require(chart.metadata["appVersion"] == VERSION, f"the chart's appVersion is not {VERSION}")
        chart.validate_schema(values)
        require(refuses(lambda: chart.validate_schema({"replica": 3})), "a misspelt value was accepted")
        texts = chart.render(values, name=release, namespace=NAMESPACE).values()
    objects = [found for text in texts for found in yaml.safe_load_all(text) if found]
    for version in KUBERNETES:
        for found in objects:
            kubernetes_validate.validate(found, version, strict=True)
            misspelt = {**found, "metadata": {"nmae": "x"}}
            require(refuses(lambda: kubernetes_validate.validate(misspelt, version, strict=True)), "a misspelt key was accepted")
    return {(found["kind"], found["metadata"]["name"]): found for found in objects}


def fill_volume(path, volume, objects, secrets, group):
    """As the kubelet does. `secrets` has a folder for each Secret."""
    if "configMap" in volume:
        for name, text in objects["ConfigMap", volume["configMap"]["name"]]["data"].items():
            (path / name).write_text(text)
        return
    for secret in (source["secret"] for source in volume["projected"]["sources"]):
        for item in secret["items"]:
            source = secrets / secret["name"] / item["key"]
            if source.exists() or not secret.get("optional"):
                (path / item["path"]).parent.mkdir(exist_ok=True)
                shutil.copy(source, path / item["path"])
    hand_over(path, 0, group, volume["projected"]["defaultMode"])


def check_chart(release, values):
    objects = render(release, values)
    spec = objects["StatefulSet", release]["spec"]
    pod, peers = spec["template"]["spec"], objects["Service", spec["serviceName"]]["spec"]
    [container], security = pod["containers"], pod["securityContext"]
    require(peers["clusterIP"] == "None" and peers["publishNotReadyAddresses"], "pods that are not ready would have no name")
    require(spec["podManagementPolicy"] == "Parallel", "the first pod would wait for ever")
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    for service in [peers, objects["Service", release]["spec"]]:
        require(service["selector"].items() <= spec["template"]["metadata"]["labels"].items(), "a service selects no pod")
        require(all(port["targetPort"] in ports for port in service["ports"]), "a service names no port")

    names = [f"{release}-{number}" for number in range(spec["replicas"])]
    host = lambda name: f"{name}.{spec['serviceName']}.{NAMESPACE}.svc.cluster.local"
    ca, secrets, volumes = Path(release, "ca"), folder(f"{release}/secrets"), {}
    run(MESH, "ca", "init", "--realm", "com.example", "--dir", ca)
    for name in names:
        run(MESH, "ca", "issue", "--ca", ca, "--name", name, "--host", host(name), "--out", secrets / f"{name}-identity")
    for volume in pod["volumes"]:
        volumes[volume["name"]] = folder(f"{release}/{volume['name']}")
        fill_volume(volumes[volume["name"]], volume, objects, secrets, security["fsGroup"])

    def start(number):
        # What a pod gets beside a service called `mesh`, unless service links are off.
        variables = {"MESH_PORT": "tcp://10.78.0.200:8443", "MESH_SERVICE_HOST": "10.78.0.200"}
        expand = lambda text: re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], text)
        for entry in container["env"]:
            field = entry.get("valueFrom", {}).get("fieldRef", {}).get("fieldPath")
            variables[entry["name"]] = names[number] if field == "metadata.name" else expand(entry["value"])
        claims = {claim["metadata"]["name"] for claim in spec["volumeClaimTemplates"]}
        mounts = {}
        for mount in container["volumeMounts"]:
            source = volumes.get(mount["name"])
            if mount["name"] in claims:
                source = folder(f"{release}/{mount['name']}-{names[number]}")
                os.chown(source, 0, security["fsGroup"])
                source.chmod(0o2775)
            mounts[mount["mountPath"]] = (source / expand(mount.get("subPathExpr", "")), not mount.get("readOnly"))
        user = f"{security['runAsUser']}:{security['runAsGroup']}"
        return Container(host(names[number]), Image().entrypoint + container["args"], user, variables, mounts)

    nodes = [start(number) for number in range(len(names))]
    for node in nodes:
        for probe in (container[f"{kind}Probe"]["httpGet"] for kind in ["startup", "liveness", "readiness"]):
            node.probe(probe["scheme"].lower(), ports[probe["port"]], probe["path"])
    token = run(MESH, "token", "issue", "--ca", ca, "--client", "check", "--admin").strip()
    exercise(nodes, start, ca / "ca.pem", token)
    print(f"helm: {len(objects)} valid objects, and {len(nodes)} nodes, for {list(values) or 'the defaults'}")


def check_compose():
    file, image = DEPLOY / "compose.yaml", Image()
    run(sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", file)
    compose = yaml.safe_load(file.read_text())
    volumes = {name: folder(f"compose/{name}") for name in compose["volumes"]}

    def start(name, command=None):
        service = compose["services"][name]
        require(service["image"] == f"mesh:{VERSION}", f"the image of {name} is not mesh:{VERSION}")
        words = service.get("entrypoint", image.entrypoint) + (command or service.get("command", image.command))
        mounts = {to: (volumes[source], True) for source, to in (pair.split(":") for pair in service["volumes"])}
        words = [word.replace("$$", "$") for word in words]
        return Container(name, words, service.get("user", image.user), service.get("environment", {}), mounts)

    # It runs at every `up`.
    start("setup").wait()
    start("setup").wait()
    token = start("setup", "mesh token issue --ca /ca --client me --admin".split()).wait().strip()
    names = [name for name in compose["services"] if name != "setup"]
    nodes = [start(name) for name in names]
    for node in nodes:
        [published] = compose["services"][node.name]["ports"]
        node.probe("https", published.split(":")[-1], "/readyz")
    exercise(nodes, lambda number: start(names[number]), volumes["ca"] / "ca.pem", token)
    print(f"compose: valid, and {len(nodes)} nodes")


def check_unit():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(DEPLOY / "mesh.service")
    words, state = shlex.split(unit["Service"]["ExecStart"]), unit["Service"]["StateDirectory"]
    if shutil.which("systemd-analyze"):
        # It looks for the program.
        copy = Path("mesh.service").absolute()
        copy.write_text((DEPLOY / "mesh.service").read_text().replace(words[0], f'"{MESH}"'))
        said = subprocess.run(["systemd-analyze", "verify", "--recursive-errors=no", copy], capture_output=True, text=True)
        require(said.returncode == 0 and copy.name not in said.stderr, f"systemd-analyze: {said.stderr}")
        print("systemd: the unit is valid")
    else:
        print("systemd: NOT VERIFIED, since systemd-analyze is not installed")

    run(MESH, "ca", "init", "--realm", "com.example", "--dir", "unit/ca")
    run(MESH, "ca", "issue", "--ca", "unit/ca", "--name", "node1", "--host", "server", "--out", "unit/identity")
    mounts = {f"/var/lib/{state}": folder("unit/state"), unit["Service"]["ReadWritePaths"].lstrip("-"): folder("unit/identity")}
    for path in mounts.values():
        hand_over(path, 999, 999, 0o600)
    start = lambda _: Container("server", words, "999:999", {}, {to: (path, True) for to, path in mounts.items()})
    node = start(0)
    node.probe("https", 8443, "/readyz")
    exercise([node], start, "unit/ca/ca.pem", run(MESH, "token", "issue", "--ca", "unit/ca", "--client", "check", "--admin").strip())
    print("systemd: its command runs a node")


def values_in_the_manual():
    page = (DEPLOY.parents[2] / "docs/installing.md").read_text()
    return yaml.safe_load(re.search(r"```yaml\n(# values.yaml.*?)```", page, re.S)[1])


prepare()
check_unit()
check_compose()
check_chart("mesh", {})
check_chart("manual", values_in_the_manual())
check_chart("single", {"replicas": 1, "identity": {"private": True}})
proxied = render("proxied", {"config": {"api": {"tls": False, "behind_proxy": True}}})
node = yaml.safe_load(proxied["ConfigMap", "proxied"]["data"]["node.yaml"])
[container] = proxied["StatefulSet", "proxied"]["spec"]["template"]["spec"]["containers"]
require(node["api"]["tls"] is False and "listen" in node["api"], f"`config` is not merged: {node}")
require(container["readinessProbe"]["httpGet"]["scheme"] == "HTTP", "probes would use TLS where there is none")
print("The deploy files are in order.")
