import trio

from tests.support.real import upstream
from wtproxy import config
from wtproxy.config.devcert import make_certificate
from wtproxy.ops import reloading
from wtproxy.ops.logs import LogHandler


async def test_a_renewal_that_failed_for_a_passing_reason_is_tried_again(
    deployment, monkeypatch, logged
):
    monkeypatch.setattr(reloading, "_RENEWAL_POLL", 0.001)
    before = config.load(deployment.write(upstreams={"app": upstream(1)})).config
    renewed, offered = make_certificate(), []
    deployment.cert.write_bytes(renewed.chain_pem)
    deployment.key.write_bytes(renewed.key_pem)

    class Workers:
        async def configure(self, new):
            offered.append(new.certificates[0].sha256)
            if len(offered) == 1:
                raise OSError("no descriptor is left")
            watching.cancel()

    with trio.fail_after(10), trio.CancelScope() as watching:
        await reloading.Reloader(before, None, Workers(), LogHandler()).watch_certificates()
    assert offered == [renewed.sha256] * 2
    assert [event for event, _ in logged] == ["reload_failed", "certificates_renewed"]
