"""The ways from the load to an echo. Each returns where to connect, and the nodes to watch.

Deno speaks only HTTP/3, so gateways in a chain give each other their HTTP/2 hops.
"""

ROUND_TRIP = 0.05

DIRECT = "Deno with no gateway"
STOCK = "Stock aioquic's echo server"
NGINX = "nginx stream"
H3_H3, H3_H2, H2_H3, H2_H2 = (f"HTTP/{a} → HTTP/{b}" for a, b in ("33", "32", "23", "22"))


def direct(rig):
    backend = rig.backend()
    return backend, {DIRECT: backend}


def stock(rig):
    server = rig.stock_aioquic()
    return server, {STOCK: server}


def nginx(rig):
    forwarder = rig.nginx(rig.backend())
    return forwarder, {NGINX: forwarder}


def one_gateway(rig, workers=1):
    gateway = rig.gateway(rig.backend(), "h3", workers)
    return gateway, {H3_H3: gateway}


def two_gateways(rig):
    back = rig.gateway(rig.backend(), "h3")
    front = rig.gateway(back, "h2")
    return front, {H3_H2: front, H2_H3: back}


def three_gateways(rig):
    middle = rig.gateway(rig.gateway(rig.backend(), "h3"), "h2")
    return rig.gateway(middle, "h2"), {H2_H2: middle}


def far_client(rig, round_trip):
    gateway = rig.gateway(rig.backend(), "h3")
    return rig.delay(gateway, "udp", round_trip), {"Deno to the gateway, HTTP/3": gateway}


def far_upstream(rig, round_trip, protocol):
    back = rig.gateway(rig.backend(), "h3")
    delay = rig.delay(back, "udp" if protocol == "h3" else "tcp", round_trip)
    return rig.gateway(delay, protocol), {f"Gateway to gateway, HTTP/{protocol[1]}": back}
