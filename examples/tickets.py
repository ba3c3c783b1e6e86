"""A ticket dispenser whose clients never see a gap or a repeat, whichever node dies.

python tickets.py node CONFIG NAME     run one node
python tickets.py create CONFIG        make the service, once
python tickets.py take CONFIG COUNT    print that many tickets
"""

import sys
import uuid

import msgspec
import trio

from fom.api import Message, MirroredKind, Unavailable, UserError, connect, create, serve


class Take(Message[int]):
    client: str
    serial: int  # a retry has the same one


class Roll(msgspec.Struct):
    issued: int = 0
    latest: dict[str, tuple[int, int]] = {}  # each client's last serial, and the ticket it got


def take(roll: Roll, message: Take) -> int:
    serial, ticket = roll.latest.get(message.client, (-1, 0))
    if message.serial > serial:
        roll.issued = ticket = roll.issued + 1
        roll.latest[message.client] = message.serial, ticket
    return ticket


DISPENSER = MirroredKind("dispenser", Roll, [Take], take)


async def print_tickets(config: str, count: int) -> None:
    client = uuid.uuid4().hex
    async with connect(config, "tickets", DISPENSER) as dispenser:
        for serial in range(count):
            print(await dispenser.call(Take(client, serial)), flush=True)


if __name__ == "__main__":
    try:
        match sys.argv[1:]:
            case ["node", config, name]:
                trio.run(serve, config, name, [DISPENSER])
            case ["create", config]:
                trio.run(create, config, "tickets", DISPENSER)
            case ["take", config, count] if count.isdecimal():
                trio.run(print_tickets, config, int(count))
            case _:
                sys.exit(__doc__)
    except (UserError, Unavailable) as error:
        sys.exit(str(error))
