"""grpcio and grpcurl, through an edge and a core node to two grpcio servers."""

import json
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from bench.rig import HTTP_PORT, HTTPS_PORT, MIB, output

from .recipes import start_recipe

SERVERS = ["127.81.0.5:18051", "127.81.0.6:18051"]


def start_server(address, cancelled):
    def echo(request, context):
        context.set_trailing_metadata([("server", address), ("sum-bin", b"\0\xff")])
        return request

    def fail(request, context):
        context.abort(grpc.StatusCode.NOT_FOUND, "no such thing: 100% ünknown")

    def count(request, context):
        yield from (b"%d" % n for n in range(int(request)))
        context.abort(grpc.StatusCode.OUT_OF_RANGE, "that is all")

    def watch(request, context):
        context.add_callback(cancelled.set)
        yield b"watching"
        cancelled.wait(60)

    methods = {
        "Echo": grpc.unary_unary_rpc_method_handler(echo),
        "Fail": grpc.unary_unary_rpc_method_handler(fail),
        "Count": grpc.unary_stream_rpc_method_handler(count),
        "Watch": grpc.unary_stream_rpc_method_handler(watch),
        "Join": grpc.stream_unary_rpc_method_handler(lambda requests, _: b"".join(requests)),
        "Chat": grpc.stream_stream_rpc_method_handler(lambda requests, _: (it.upper() for it in requests)),
    }
    server = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("Test", methods)])
    health_pb2_grpc.add_HealthServicer_to_server(health.HealthServicer(), server)
    reflection.enable_server_reflection([health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    server.add_insecure_port(address)
    server.start()
    return server


@pytest.fixture
def service(rig):
    cancelled = threading.Event()
    servers = [start_server(address, cancelled) for address in SERVERS]
    addresses = dict(zip(["10.0.0.5:50051", "10.0.0.6:50051"], SERVERS, strict=True))
    topology, edges = start_recipe(rig, "A gRPC service", addresses, 'tls = "self-signed"')
    yield topology, edges[0], servers, cancelled
    cancelled.set()
    for server in servers:
        server.stop(0).wait()


@pytest.mark.parametrize("is_encrypted", [False, True])
def test_every_kind_of_call(service, is_encrypted):
    topology, edge, servers, cancelled = service
    options = [("grpc.enable_http_proxy", 0)]
    if is_encrypted:
        [certificate] = topology.file.parent.glob("data/.self-signed/*.pem")
        trust = grpc.ssl_channel_credentials(certificate.read_bytes())
        options.append(("grpc.ssl_target_name_override", "www.cdn.test"))
        channel = grpc.secure_channel(f"{edge}:{HTTPS_PORT}", trust, options)
    else:
        channel = grpc.insecure_channel(f"{edge}:{HTTP_PORT}", options)

    def who_answers():
        response, call = channel.unary_unary("/Test/Echo").with_call(b"hello", timeout=60)
        trailers = dict(call.trailing_metadata())
        assert response == b"hello" and trailers["sum-bin"] == b"\0\xff"
        return trailers["server"]

    assert {who_answers() for _ in range(10)} == set(SERVERS)
    assert channel.unary_unary("/Test/Echo")(b"x" * 3 * MIB, timeout=60) == b"x" * 3 * MIB
    assert channel.stream_unary("/Test/Join")(iter([b"a", b"b"]), timeout=60) == b"ab"
    with pytest.raises(grpc.RpcError) as failure:
        channel.unary_unary("/Test/Fail")(b"", timeout=60)
    assert (failure.value.code(), failure.value.details()) == (grpc.StatusCode.NOT_FOUND, "no such thing: 100% ünknown")

    counted = []
    with pytest.raises(grpc.RpcError) as failure:
        for number in channel.unary_stream("/Test/Count")(b"1000", timeout=60):
            counted.append(int(number))
    assert counted == list(range(1000)) and failure.value.code() == grpc.StatusCode.OUT_OF_RANGE

    # Each message is sent only once the one before it has come back.
    outbox = queue.Queue()
    chat = channel.stream_stream("/Test/Chat")(iter(outbox.get, None), timeout=60)
    for word in (b"ping", b"pong"):
        outbox.put(word)
        assert next(chat) == word.upper()
    outbox.put(None)
    assert list(chat) == [] and chat.code() == grpc.StatusCode.OK

    watch = channel.unary_stream("/Test/Watch")(b"")
    assert next(watch) == b"watching"
    watch.cancel()
    assert cancelled.wait(30)

    servers[0].stop(10).wait()
    assert {who_answers() for _ in range(10)} == {SERVERS[1]}
    channel.close()


@pytest.mark.parametrize(("flag", "port"), [("-plaintext", HTTP_PORT), ("-insecure", HTTPS_PORT)])
def test_grpcurl_finds_a_service_by_reflection_and_calls_it(service, flag, port):
    _, edge, _, _ = service
    command = ["grpcurl", flag, "-authority", "www.cdn.test", f"{edge}:{port}"]
    assert health.SERVICE_NAME in output(*command, "list")
    assert json.loads(output(*command, f"{health.SERVICE_NAME}/Check")) == {"status": "SERVING"}
