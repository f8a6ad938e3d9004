"""Goes through PC/SC with pyscard, and prints what each call gave.

A line that starts with "?" asks whoever runs it to do something to the reader.
"""
import subprocess
import sys
import threading
import time

from smartcard.scard import *

SHARED, EXCLUSIVE, DIRECT = SCARD_SHARE_SHARED, SCARD_SHARE_EXCLUSIVE, SCARD_SHARE_DIRECT
LEAVE, RESET, UNPOWER = SCARD_LEAVE_CARD, SCARD_RESET_CARD, SCARD_UNPOWER_CARD
T0, T1 = SCARD_PROTOCOL_T0, SCARD_PROTOCOL_T1
PNP = "\\\\?PnP?\\Notification"
LOGIN, IS_VERIFIED, READ = "0020008008313233343536ffff", "00200080", "00b0000002"
PAD_VERIFY = "1e00 820800 0806 02 01 0904 00 000000 0d000000 0020008008" + "ff" * 8


def show(what, rv, *results):
    shown = [bytes(each).hex() if isinstance(each, list) else each for each in results]
    print(f"{what}:", *(["ok", *shown] if rv == 0 else [f"{rv & 0xFFFFFFFF:x}"]), flush=True)


def context():
    return SCardEstablishContext(SCARD_SCOPE_USER)[1]


def readers():
    return [name for name in SCardListReaders(main, [])[1] or [] if "ACR83" in name]


class Handle:
    """Each has a context of its own, and so a connection of its own."""

    def __init__(self, label, mode=SHARED, protocols=T0 | T1):
        self.label, self.context = label, context()
        rv, self.card, self.protocol = SCardConnect(self.context, reader, mode, protocols)
        self.show(f"connect {mode} {protocols}", rv, self.protocol)

    def show(self, what, *outcome):
        show(f"{self.label} {what}", *outcome)

    def reconnect(self, initialization, mode=SHARED, protocols=T0 | T1):
        rv, protocol = SCardReconnect(self.card, mode, protocols, initialization)
        self.protocol = protocol if rv == 0 else self.protocol
        self.show(f"reconnect {mode} {protocols} {initialization}", rv, protocol)

    def disconnect(self, disposition=LEAVE):
        self.show(f"disconnect {disposition}", SCardDisconnect(self.card, disposition))

    def transmit(self, apdu, protocol=None):
        command = list(bytes.fromhex(apdu))
        self.show(f"transmit {apdu}", *SCardTransmit(self.card, protocol or self.protocol, command))

    def control(self, code, data=""):
        self.show(f"control {code:x}", *SCardControl(self.card, code, list(bytes.fromhex(data))))

    def attribute(self, number):
        self.show(f"attribute {number:x}", *SCardGetAttrib(self.card, number))

    def begin(self):
        self.show("begin", SCardBeginTransaction(self.card))

    def end(self, disposition=LEAVE):
        self.show(f"end {disposition}", SCardEndTransaction(self.card, disposition))

    def status(self):
        rv, name, state, protocol, atr = SCardStatus(self.card)
        self.show("status", rv, name, f"{state:x}", protocol, atr)


def state():
    rv, [(_, flags, atr)] = SCardGetStatusChange(main, 0, [(reader, SCARD_STATE_UNAWARE)])
    show("state", rv, f"{flags:x}", atr)
    return flags & ~SCARD_STATE_CHANGED


def change(request, name=None):
    """Asks for something, and waits for the event."""
    watched = (name, SCARD_STATE_UNAWARE) if name else (reader, state())
    timer = threading.Timer(0.5, lambda: print("?", request, flush=True))
    timer.start()
    rv, [(_, flags, atr)] = SCardGetStatusChange(main, 60000, [watched])
    timer.join()
    show("event", rv, f"{flags:x}", *([] if name else [atr]))


def die(*statements):
    """Runs a client that ends with no word to the server."""
    program = [
        "import os; from smartcard.scard import *",
        f"card = SCardConnect(SCardEstablishContext(0)[1], {reader!r}, {SHARED}, {T1})[1]",
        *statements,
        f"SCardTransmit(card, {T1}, {list(bytes.fromhex(LOGIN))})",
        "os._exit(0)",
    ]
    subprocess.run([sys.executable, "-c", "\n".join(program)], check=True)
    time.sleep(1)


def events():
    show("wait", SCardGetStatusChange(main, 200, [(reader, state())])[0])
    show("unknown reader", SCardGetStatusChange(main, 0, [("other", SCARD_STATE_UNAWARE)])[0])
    current = state()
    threading.Timer(1, SCardCancel, [main]).start()
    show("cancelled wait", SCardGetStatusChange(main, 60000, [(reader, current)])[0])
    Handle("empty")
    direct = Handle("direct", DIRECT, 0)
    direct.status()
    direct.control(0x42000D48)
    direct.attribute(SCARD_ATTR_ICC_PRESENCE)
    direct.disconnect()
    change("insert mute")
    Handle("mute")
    change("remove")
    change("insert")


def sharing():
    Handle("no protocol", SHARED, 0)
    Handle("wrong protocol", SHARED, T0)
    Handle("wrong mode", 9)
    a, b = Handle("a"), Handle("b")
    state()
    a.status()
    a.transmit(READ, T0)
    Handle("c", EXCLUSIVE)
    # libpcsclite asks again until it is alone.
    threading.Timer(0.5, SCardDisconnect, [b.card, LEAVE]).start()
    a.reconnect(LEAVE, EXCLUSIVE)
    state()
    Handle("c", DIRECT, 0)
    a.begin()
    a.end()
    a.reconnect(LEAVE)
    a.disconnect(9)
    a.disconnect()
    state()


def transactions():
    a, b = Handle("a"), Handle("b")
    a.end()
    a.begin()
    a.begin()
    a.end()
    b.control(0x42000D48)
    b.attribute(SCARD_ATTR_ATR_STRING)
    b.end(RESET)
    answers = []
    waiter = threading.Thread(
        target=lambda: answers.append(SCardTransmit(b.card, T1, list(bytes.fromhex(READ))))
    )
    waiter.start()
    time.sleep(0.5)
    a.transmit("00d6000002abcd")
    a.end()
    waiter.join()
    show("b after waiting", *answers[0])
    a.disconnect()
    b.disconnect()


def dispositions():
    b = Handle("b")
    for disposition in LEAVE, RESET, UNPOWER:
        for way in "reconnect", "end", "disconnect":
            a = Handle("a")
            a.transmit(LOGIN)
            if way == "end":
                a.begin()
            getattr(a, way)(disposition)
            if way != "disconnect":
                a.status()
                a.disconnect()
            b.transmit(IS_VERIFIED)
            b.status()
            if way != "disconnect" or disposition != UNPOWER:
                b.reconnect(LEAVE)
            else:
                # pcscd 1.9.9 does not power the card for a reconnect that leaves it.
                b.disconnect()
                b = Handle("b")
            b.transmit(IS_VERIFIED)
    b.disconnect(RESET)


def attributes_and_pad():
    a = Handle("a")
    for number in (
        SCARD_ATTR_ATR_STRING,
        SCARD_ATTR_ICC_PRESENCE,
        SCARD_ATTR_ICC_INTERFACE_STATUS,
        SCARD_ATTR_VENDOR_NAME,
        SCARD_ATTR_VENDOR_IFD_TYPE,
        SCARD_ATTR_VENDOR_IFD_VERSION,
        SCARD_ATTR_VENDOR_IFD_SERIAL_NO,
        SCARD_ATTR_MAXINPUT,
        SCARD_ATTR_DEVICE_FRIENDLY_NAME_A,
        SCARD_ATTR_DEFAULT_CLK,
    ):
        a.attribute(number)
    a.show("set attribute", SCardSetAttrib(a.card, SCARD_ATTR_ATR_STRING, [0]))
    a.control(0x42330012)
    a.control(0x42001234)
    for keys in "cancel", "123456 enter":
        print("? press", keys, flush=True)
        a.control(0x42330006, PAD_VERIFY)
    a.disconnect(RESET)


def leaving():
    b = Handle("b")
    die()
    b.transmit(IS_VERIFIED)
    die("SCardBeginTransaction(card)")
    b.transmit(IS_VERIFIED)
    b.reconnect(LEAVE)
    b.transmit(IS_VERIFIED)
    b.transmit(LOGIN)
    b.show("release", SCardReleaseContext(b.context))
    time.sleep(8)
    a = Handle("after idling")
    a.transmit(IS_VERIFIED)
    a.begin()
    change("remove")
    a.transmit(READ)
    a.status()
    a.reconnect(LEAVE)
    change("insert")
    b = Handle("b")
    b.transmit(READ)
    a.transmit(READ)
    a.reconnect(LEAVE)
    a.transmit(READ)
    b.disconnect()
    change("unplug", PNP)
    show("readers", 0, len(readers()))
    a.disconnect()


main = context()
show("readers", 0, len(readers()))
change("plug", PNP)
[reader] = readers()
for part in events, sharing, transactions, dispositions, attributes_and_pad, leaving:
    print("--", part.__name__, flush=True)
    part()
print("done", flush=True)
