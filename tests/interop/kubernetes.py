"""A Kubernetes of one host, from its own programs: etcd, the API server, the controllers, the scheduler and a kubelet
on containerd. dnsmasq stands in for CoreDNS, and nothing for kube-proxy."""

import contextlib
import json
import signal
import subprocess
import threading
from pathlib import Path

from bench.rig import output, until

from . import podman

HOST = "10.77.0.1"
# A kubelet would set these for the whole machine.
KERNEL_SETTINGS = ["vm/overcommit_memory", "vm/panic_on_oom", "kernel/panic", "kernel/panic_on_oops"]
KERNEL_SETTINGS += ["kernel/keys/root_maxkeys", "kernel/keys/root_maxbytes"]


class Kubernetes:
    def __init__(self, rig, image):
        self.rig, self.folder, self.image = rig, rig.folder, image
        self.env = {"KUBECONFIG": str(self.folder / "kubeconfig"), "HOME": str(self.folder)}
        self.is_over = threading.Event()
        self.endpoints = {}

    def __enter__(self):
        assert podman.is_isolated()
        for words in ("link add kube type bridge", f"address add {HOST}/24 dev kube", "link set kube up"):
            output("ip", *words.split())
        output("ip", "route", "add", "default", "dev", "kube")
        self._start_control_plane()
        self._start_host()
        self.follower = threading.Thread(target=self._follow_endpoints)
        self.follower.start()
        return self

    def __exit__(self, *_):
        self.is_over.set()
        self.follower.join()

    def kubectl(self, *words):
        return output("kubectl", *words, env=self.env)

    def get(self, kind):
        return json.loads(self.kubectl("get", kind, "--output=json"))["items"]

    def _write(self, name, content):
        (self.folder / name).parent.mkdir(exist_ok=True)
        (self.folder / name).write_text(content if isinstance(content, str) else json.dumps(content))
        return str(self.folder / name)

    def _start_control_plane(self):
        key = self._write("key.pem", output("openssl", "genrsa", "2048"))
        tokens = self._write("tokens", "token,admin,1,system:masters\n")
        cluster = {"server": f"https://{HOST}:6443", "insecure-skip-tls-verify": True}
        kubeconfig = self._write(
            "kubeconfig",
            {
                "clusters": [{"name": "it", "cluster": cluster}],
                "users": [{"name": "it", "user": {"token": "token"}}],
                "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
                "current-context": "it",
            },
        )
        self.rig.start(["etcd"], "127.0.0.1", 2379)
        flags = ["--etcd-servers=http://127.0.0.1:2379", "--cert-dir=api", f"--token-auth-file={tokens}"]
        flags += [f"--service-account-{it}={key}" for it in ("key-file", "signing-key-file")]
        flags += ["--service-account-issuer=https://kube.test", "--service-cluster-ip-range=10.78.0.0/24"]
        flags += ["--authorization-mode=RBAC", "--kubelet-preferred-address-types=InternalIP"]
        self.rig.start(["kube-apiserver", *flags], HOST, 6443)
        ready = ["kubectl", f"--kubeconfig={kubeconfig}", "get", "--raw=/readyz"]
        until("the API server is ready", lambda: subprocess.run(ready, capture_output=True).returncode == 0, 120)
        flags = [f"--kubeconfig={kubeconfig}", "--leader-elect=false"]
        self.rig.start(["kube-controller-manager", *flags, "--flex-volume-plugin-dir=plugins"], HOST, 10257)
        self.rig.start(["kube-scheduler", *flags], HOST, 10259)
        self.kubectl("label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted")

    def _start_host(self):
        for setting in KERNEL_SETTINGS:
            stand_in = self._write(setting.replace("/", "-"), Path("/proc/sys", setting).read_text())
            output("mount", "--bind", stand_in, f"/proc/sys/{setting}")
        addresses = {"type": "host-local", "ranges": [[{"subnet": "10.77.0.0/24", "gateway": HOST}]]}
        network = {"type": "bridge", "bridge": "kube", "ipam": addresses}
        self._write("cni/kube.conflist", {"cniVersion": "0.4.0", "name": "kube", "plugins": [network]})
        pause = podman.image_of("pause", "catatonit", self.folder, "-P")
        settings = self._write(
            "containerd.toml",
            f'version = 2\ndisabled_plugins = ["io.containerd.internal.v1.opt"]\n'
            f'[metrics]\naddress = "127.0.0.1:1338"\n'
            f'[plugins."io.containerd.grpc.v1.cri"]\nsandbox_image = "{pause}"\nrestrict_oom_score_adj = true\n'
            f'cni = {{ bin_dir = "/usr/lib/cni", conf_dir = "{self.folder}/cni" }}\n',
        )
        self.rig.start(["containerd", "--config", settings], "127.0.0.1", 1338)
        for number, image in enumerate((pause, self.image)):
            podman.podman("save", "--output", f"{self.folder}/{number}.tar", image)
            output("ctr", "--namespace=k8s.io", "images", "import", f"{self.folder}/{number}.tar")
        hosts = self._write("hosts", "")
        flags = ["--keep-in-foreground", "--no-resolv", "--no-hosts", "--local=/#/", "--user=root", "--conf-file="]
        self.dns = self.rig.start(["dnsmasq", *flags, f"--addn-hosts={hosts}"], HOST, 53)
        settings = {
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
            "authorization": {"mode": "AlwaysAllow"},
            "clusterDNS": [HOST],
            "clusterDomain": "cluster.local",
            "resolvConf": "",
            "cgroupsPerQOS": False,
            "enforceNodeAllocatable": [],
            "evictionHard": {"memory.available": "1Mi"},
            "imageGCHighThresholdPercent": 100,
            "failSwapOn": False,
            "makeIPTablesUtilChains": False,
            "oomScoreAdj": 0,
            "syncFrequency": "5s",
            "volumePluginDir": f"{self.folder}/plugins",
        }
        flags = [f"--config={self._write('kubelet.json', settings)}", f"--kubeconfig={self.env['KUBECONFIG']}"]
        self.rig.start(["kubelet", *flags, f"--node-ip={HOST}", "--hostname-override=host"], HOST, 10250)

    def add_volumes(self, count):
        for number in range(count):
            path = Path(f"/var/lib/volumes/{number}")
            path.mkdir(parents=True)
            host = {"key": "kubernetes.io/hostname", "operator": "Exists"}
            spec = {"capacity": {"storage": "1Ti"}, "accessModes": ["ReadWriteOnce"], "local": {"path": str(path)}}
            spec["nodeAffinity"] = {"required": {"nodeSelectorTerms": [{"matchExpressions": [host]}]}}
            volume = {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": f"v{number}"}, "spec": spec}
            self.kubectl("apply", "--filename", self._write("volume.json", volume))

    def _follow_endpoints(self):
        """Keeps DNS and `endpoints` up to date, a second or so late, as CoreDNS and a load balancer would be."""
        while not self.is_over.wait(1):
            with contextlib.suppress(subprocess.CalledProcessError):
                endpoints, lines = {}, []
                for part in self.get("endpointslices"):
                    service = part["metadata"]["labels"]["kubernetes.io/service-name"]
                    ready = [it for it in part["endpoints"] or [] if it["conditions"]["ready"]]
                    endpoints.setdefault(service, []).extend(it["addresses"][0] for it in ready)
                    for it in filter(lambda it: "hostname" in it, ready):
                        lines.append(f"{it['addresses'][0]} {it['hostname']}.{service}.default.svc.cluster.local\n")
                self.endpoints = endpoints
                self._write("hosts", "".join(lines))
                self.dns.process.send_signal(signal.SIGHUP)
