"""The files that a pod of deploy/kubernetes finds in its volumes."""

import base64

ADMIN_TOKEN = "the-admin-token-of-this-test"
#: Where the manifests mount everything.
MOUNTS = "/etc/wtproxy/"


def prerequisites(certificate):
    """The objects that the manifests expect of the operator and of cert-manager."""
    pair = {"tls.crt": certificate.chain_pem, "tls.key": certificate.key_pem}
    return [
        _object("Secret", "wtproxy-tls", _encoded(pair), type="kubernetes.io/tls"),
        _object("Secret", "wtproxy-admin", _encoded({"token": ADMIN_TOKEN.encode()})),
        _object("ConfigMap", "wtproxy-upstream", {"ca.crt": certificate.chain_pem.decode()}),
    ]


def mount(pod, objects, root):
    """Lay out the volumes of a pod's `spec` under `root`, with the links that the kubelet makes.

    Return the container's arguments. In them and in the files, paths are moved under `root`.
    """
    by_name = {(each["kind"], each["metadata"]["name"]): each["data"] for each in objects}
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    (container,) = pod["containers"]

    def moved(text):
        return text.replace(MOUNTS, f"{root}/")

    for each in container["volumeMounts"]:
        if secret := (volume := volumes[each["name"]]).get("secret"):
            data = by_name["Secret", secret["secretName"]]
            files = {name: base64.b64decode(value).decode() for name, value in data.items()}
        else:
            files = by_name["ConfigMap", volume["configMap"]["name"]]
        directory = root / each["mountPath"].removeprefix(MOUNTS)
        (version := directory / "..1").mkdir(parents=True)
        (directory / "..data").symlink_to(version.name)
        for name, text in files.items():
            (version / name).write_text(moved(text))
            (directory / name).symlink_to(f"..data/{name}")
    return [moved(word) for word in container["args"]]


def _object(kind, name, data, **more):
    return {"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, "data": data, **more}


def _encoded(files):
    return {name: base64.b64encode(data).decode() for name, data in files.items()}
