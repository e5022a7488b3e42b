"""A relay to a test's broker that reads the MQTT packets, so that it can behave like other brokers."""

import contextlib
import socket
import threading

CONNECT, PUBLISH, SUBSCRIBE = 1, 3, 8


def _text(body, at=0):
    """A string with its length before it, and the position after it."""
    end = at + 2 + int.from_bytes(body[at : at + 2])
    return body[at + 2 : end].decode(), end


def _packets(source):
    """Each as its fixed header and its body."""
    stream = source.makefile("rb")
    while header := stream.read(1):
        length = 0
        while byte := stream.read(1):
            length += (byte[0] & 127) << 7 * (len(header) - 1)
            header += byte
            if byte[0] < 128:
                break
        yield header, stream.read(length)


def _close(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()


class Relay:
    """
    retained_to_wildcards: False withholds them, as RabbitMQ does.
    retained_delay: seconds, for the topics that end in `delayed`; the packets behind them overtake.
    dots: False delivers `a.b` as `a/b`, as RabbitMQ does.
    forbidden: a client that names a topic with one of these in it is disconnected.
    """

    def __init__(
        self, port, retained_to_wildcards=True, retained_delay=0, delayed="", dots=True, forbidden=()
    ):
        self.silent = False
        self.client_ids = []
        self._port, self._wildcards, self._dots = port, retained_to_wildcards, dots
        self._delay, self._delayed, self._forbidden = retained_delay, delayed, forbidden
        self._server = socket.create_server(("127.0.0.1", 0))
        self._connections, self._half_open = [], []
        self._sending = threading.Lock()
        self.port = self._server.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def drop_clients(self):
        """The broker does not notice, so it sends no will."""
        dropped, self._connections = self._connections, []
        self._half_open += [broker for _, broker in dropped]
        for client, _ in dropped:
            _close(client)

    def close(self):
        for each in (self._server, *self._half_open, *(end for ends in self._connections for end in ends)):
            _close(each)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                ends = self._server.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                self._connections.append(ends)
                filters = set()
                for end, copy in zip(ends, (self._to_broker, self._to_client), strict=True):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=copy, args=(*ends, filters), daemon=True).start()

    def _to_broker(self, client, broker, filters):
        with contextlib.suppress(OSError):
            for header, body in _packets(client):
                kind, topic = header[0] >> 4, ""
                if kind == CONNECT and body[6] == 4:
                    self.client_ids.append(_text(body, 10)[0])
                elif kind == SUBSCRIBE:
                    filters.add(topic := _text(body, 2)[0])
                elif kind == PUBLISH:
                    topic = _text(body)[0]
                if self.silent:
                    return
                if any(each in topic for each in self._forbidden):
                    break
                broker.sendall(header + body)
        if broker not in self._half_open and not self.silent:
            with contextlib.suppress(OSError):
                broker.shutdown(socket.SHUT_WR)

    def _to_client(self, client, broker, filters):
        with contextlib.suppress(OSError):
            for header, body in _packets(broker):
                if self.silent:
                    return
                if header[0] >> 4 == PUBLISH:
                    self._deliver(client, header, body, filters)
                else:
                    self._send(client, header + body)
        _close(client)

    def _deliver(self, client, header, body, filters):
        (topic, end), retained = _text(body), header[0] & 1
        packet = header + (body if self._dots else body[:2] + body[2:end].replace(b".", b"/") + body[end:])
        if retained and not self._wildcards and topic not in filters:
            return
        if retained and self._delay and topic.endswith(self._delayed):
            timer = threading.Timer(self._delay, self._send, (client, packet))
            timer.daemon = True
            timer.start()
        else:
            self._send(client, packet)

    def _send(self, client, packet):
        with self._sending, contextlib.suppress(OSError):
            client.sendall(packet)
