"""Greets channel 4000 from channel 5000, and says what the answer held."""

import sys
import time

from direct.distributed import MsgTypes
from direct.distributed.PyDatagram import PyDatagram
from direct.distributed.PyDatagramIterator import PyDatagramIterator
from panda3d.core import (
    ConnectionWriter,
    QueuedConnectionManager,
    QueuedConnectionReader,
)

SERVICE, OWN = 4000, 5000


def control(number):
    datagram = PyDatagram()
    datagram.addServerControlHeader(number)
    datagram.addChannel(OWN)
    return datagram


def message(text):
    datagram = PyDatagram()
    datagram.addServerHeader(SERVICE, OWN, 2020)
    datagram.addString(text)
    return datagram


manager = QueuedConnectionManager()
connection = manager.openTCPClientConnection("127.0.0.1", int(sys.argv[1]), 60_000)
reader, writer = QueuedConnectionReader(manager, 0), ConnectionWriter(manager, 0)
reader.addConnection(connection)

post_remove = control(MsgTypes.CONTROL_ADD_POST_REMOVE)
post_remove.addBlob(bytes(message("gone")))
for datagram in control(MsgTypes.CONTROL_ADD_CHANNEL), post_remove, message("hello"):
    assert writer.send(datagram, connection)

while not reader.dataAvailable():
    time.sleep(0.01)
answer = PyDatagram()
assert reader.getData(answer)
fields = PyDatagramIterator(answer)
assert (fields.getUint8(), fields.getChannel()) == (1, OWN)
assert writer.send(message(f"{fields.getChannel()} {fields.getUint16()} {fields.getString()}"), connection)
