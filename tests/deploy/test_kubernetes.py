import yaml

from tests.deploy.rehearsal import DEPLOY, Container, read_folder, tool, tracks
from tests.support import run, wait_for

FILES = sorted(DEPLOY.glob("kubernetes/*.yaml"))
OBJECTS = [item for file in FILES for item in yaml.safe_load_all(file.read_text())]


def of_kind(*kinds):
    return {item["metadata"]["name"]: item for item in OBJECTS if item["kind"] in kinds}


WORKLOADS = of_kind("Deployment", "StatefulSet")


def test_the_manifests_fit_the_strict_schemas():
    result = run(tool("kubernetes-validate"), "--strict", *FILES)
    assert result.returncode == 0, result.stdout
    assert result.stdout.count(" passed ") == len(OBJECTS)


def test_each_service_selects_a_pod_that_has_its_port():
    for name, service in of_kind("Service").items():
        pod = WORKLOADS[name]["spec"]["template"]
        assert service["spec"]["selector"] == pod["metadata"]["labels"]
        ((port,), (exposed,)) = service["spec"]["ports"], pod["spec"]["containers"][0]["ports"]
        assert (port["targetPort"], port["port"]) == (exposed["name"], exposed["containerPort"])


def test_each_pod_of_the_service_has_a_config():
    replicas = WORKLOADS["loops"]["spec"]["replicas"]
    assert list(of_kind("ConfigMap")["loops"]["data"]) == [f"loops-{n}.toml" for n in range(replicas)]


def files_of(volume, secrets):
    """The Secret and Mosquitto's ConfigMap are made by the two commands in the docs."""
    if "secret" in volume:
        items = volume["secret"].get("items")
        return {item["path"]: secrets[item["key"]] for item in items} if items else secrets
    maps = {name: item["data"] for name, item in of_kind("ConfigMap").items()}
    maps["mosquitto"] = read_folder(DEPLOY / "mosquitto")
    return maps[volume["configMap"]["name"]] if "configMap" in volume else {}


def containers(workload, replica, secrets):
    spec, pod_name = WORKLOADS[workload]["spec"], f"{workload}-{replica}"
    volumes = {volume["name"]: volume for volume in spec["template"]["spec"]["volumes"]}
    volumes |= {claim["metadata"]["name"]: {} for claim in spec.get("volumeClaimTemplates", ())}
    for container in spec["template"]["spec"]["containers"]:
        environment = {entry["name"]: entry.get("value", pod_name) for entry in container.get("env", ())}
        command = container["command"]
        for key, value in environment.items():
            command = [word.replace(f"$({key})", value) for word in command]
        files = {
            f"{mount['mountPath']}/{name}": text
            for mount in container["volumeMounts"]
            for name, text in files_of(volumes[mount["name"]], secrets).items()
        }
        probes = [container[key] for key in container if key.endswith("Probe")]
        pages = [probe["httpGet"]["path"] for probe in probes if "httpGet" in probe]
        yield f"{pod_name}-{container['name']}", Container(command, environment, files), pages


def test_the_pods_track_every_plant_and_pass_their_probes(rehearsal, listen):
    ((_, broker, _),) = containers("mosquitto", 0, rehearsal.secrets)
    rehearsal.start_broker(broker)
    viewer, simulator = (listen(rehearsal, *rehearsal.login(user)) for user in ("viewer", "simulator"))
    probes = []
    for workload in WORKLOADS.keys() - {"mosquitto"}:
        for replica in range(min(WORKLOADS[workload]["spec"]["replicas"], 2)):
            for name, container, pages in containers(workload, replica, rehearsal.secrets):
                rehearsal.start(name, container)
                probes += [(name, page) for page in pages]
    for loop in ("unit-1", "unit-2", "slow-model"):
        tracks(viewer, loop)
    wait_for(lambda: len({s.topic for s in simulator.seen[:] if "/workers/" in s.topic and s.payload}) == 2)
    assert [rehearsal.request(*probe)[0] for probe in probes] == [200] * 5
