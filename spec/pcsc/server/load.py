"""Usage: load.py CLIENT COUNT. Gets COUNT answers from the echoing cards of load.slow.ts, and checks each.

A command holds the client's number, its place in a transaction and a serial number. An answer is
the command and the card's number.
"""
import json
import random
import sys
import time

from smartcard.scard import *

client, count = map(int, sys.argv[1:])
random.seed(client)
context = SCardEstablishContext(SCARD_SCOPE_USER)[1]
[reader] = SCardListReaders(context, [])[1]
EXPECTED = SCARD_W_REMOVED_CARD, SCARD_W_RESET_CARD, SCARD_E_NO_SMARTCARD
answers = serial = connections = 0


class Interrupted(Exception):
    pass


def check(rv, *results):
    if rv in EXPECTED:
        raise Interrupted()
    assert rv == 0, SCardGetErrorMessage(rv)
    return results


def use(card, protocol):
    global answers, serial
    card_number = None
    while answers < count and random.random() > 0.005:
        places = random.choice([[0], [1, 2, 3]])
        if places[0]:
            check(SCardBeginTransaction(card))
        for place in places:
            serial += 1
            command = [0, 0xD6, client, place, 4, *serial.to_bytes(4, "big")]
            [answer] = check(*SCardTransmit(card, protocol, command))
            card_number = card_number or answer[9:-2]
            assert answer == command + card_number + [0x90, 0], (command, card_number, answer)
            answers += 1
        if places[0]:
            check(SCardEndTransaction(card, SCARD_LEAVE_CARD))


while answers < count:
    card = None
    try:
        card, protocol = check(*SCardConnect(context, reader, SCARD_SHARE_SHARED, SCARD_PROTOCOL_T1))
        connections += 1
        use(card, protocol)
    except Interrupted:
        time.sleep(0.005)
    if card:
        check(SCardDisconnect(card, random.choice([SCARD_LEAVE_CARD] * 9 + [SCARD_RESET_CARD])))
print(json.dumps({"answers": answers, "connections": connections}))
