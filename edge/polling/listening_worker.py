"""The worker of a listening link: PLCs send, we journal, and only then do we answer."""

import asyncio
import logging
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence

from edge.commands.gate import UNAVAILABLE, Job
from edge.commands.orders import WriteOrder
from edge.links.channel import Trace
from edge.links.errors import BadReply, NoReply
from edge.links.link import Link
from edge.links.listening import ListeningPort, Peer
from edge.links.network import describe
from edge.logs import Throttle
from edge.polling.changes import Changes
from edge.polling.reporter import Outputs, Reporter
from edge.polling.worker import Worker
from edge.protocols.memory import Area, Block, Write
from edge.protocols.tag import Tag
from edge.state import DeviceState, Presence
from edge.storage.errors import StorageError
from edge.tasks import first_of
from edge.units import now_ms
from topics.commands import Outcome

log = logging.getLogger(__name__)

_TICK = 0.25
_REBIND = 2.0


class Sender:
    """One device that sends to us, and the cells that we hold for it while it is online."""

    def __init__(self, reporter: Reporter, now: float) -> None:
        self.reporter = reporter
        self.state = reporter.state
        self.receiver = self.state.device.driver.receiver()
        self.peers: set[Peer] = set()
        self.heard = now
        self._snapshot_due = now
        self._changed_at: int | None = None
        self._held: dict[tuple[Area, int], bytes] = {}
        self._tags: dict[Area, list[Tag]] = {}
        for tag in sorted(self.state.device.tags.values(), key=_cell):
            self._tags.setdefault(tag.address.area, []).append(tag)

    def held(self, block: Block) -> bytes | None:
        try:
            return b"".join(self._held[block.area, cell] for cell in block.cells)
        except KeyError:
            return None

    def can_hold(self, write: Write) -> bool:
        """Part of a cell means nothing without the rest."""
        return write.mask is None or self.held(Block(write.area, write.cells)) is not None

    def take(self, writes: Sequence[Write], now: float) -> None:
        state, ts, self.heard = self.state, now_ms(), now
        changes = Changes(state, state.device.publish_always)
        for write in writes:
            self._hold(write)
            for tag, cells in self._covered(write):
                state.read_at[tag.name] = ts
                changes.offer(tag, cells)
        self.reporter.publish(changes, ts)
        self.reporter.online()
        if changes.values:
            self._changed_at = ts
        self.snapshot_if_due(now)

    def snapshot_if_due(self, now: float) -> None:
        if self._changed_at is not None and now >= self._snapshot_due:
            self.reporter.outputs.snapshot(self.state, self._changed_at)
            self._snapshot_due, self._changed_at = now + self.state.device.heartbeat, None

    def hold_all(self, writes: Sequence[Write]) -> None:
        for write in writes:
            self._hold(write)

    def lose(self) -> None:
        self._held.clear()
        self._snapshot_due, self._changed_at = 0, None
        self.reporter.error(
            "listening", NoReply("the PLC has sent nothing for a heartbeat, and is not connected")
        )
        self.null_all("timeout")
        self.reporter.offline()

    def null_all(self, reason: str) -> None:
        changes = Changes(self.state, full=False)
        for name in self.state.device.tags:
            changes.bad(name, reason)
        self.reporter.publish(changes, now_ms())

    def _hold(self, write: Write) -> None:
        if self.can_hold(write):
            old = self.held(Block(write.area, write.cells)) if write.mask else None
            data, width = write.over(old or b""), write.area.width
            for index, cell in enumerate(write.cells):
                self._held[write.area, cell] = data[index * width : (index + 1) * width]

    def _covered(self, write: Write) -> Iterator[tuple[Tag, bytes]]:
        """Tags that came whole. Half of a value, joined to an older half, would be a value that never was."""
        tags, cells, width = self._tags.get(write.area, []), write.cells, write.area.width
        for tag in tags[bisect_left(tags, cells.start, key=_cell) : bisect_left(tags, cells.stop, key=_cell)]:
            part = slice((tag.cells.start - cells.start) * width, (tag.cells.stop - cells.start) * width)
            if tag.cells.stop > cells.stop:
                continue
            if write.mask is None:
                yield tag, write.data[part]
            elif tag.address.bit is not None:
                if int.from_bytes(write.mask[part], "little") >> tag.address.bit & 1:
                    yield tag, write.data[part]
            elif word := self.held(Block(write.area, tag.cells)):  # one of its bits came
                yield tag, word


class ListeningWorker(Worker[Sender]):
    def __init__(self, link: Link, outputs: Outputs, origin: float, trace: Trace | None = None) -> None:
        super().__init__(link, outputs, origin, trace)
        self._throttle = Throttle(log)

    def assign(self, handlers: Mapping[DeviceState, Sender], read_only: bool = False) -> None:
        for state in self._handlers.keys() - handlers.keys():
            for peer in self._handlers[state].peers:
                peer.close()
        for state, sender in handlers.items():
            if state not in self._handlers:
                sender.null_all("not received")
        self._handlers = handlers

    async def run(self) -> None:
        await first_of(self._listen(), self._watch())

    def submit(self, job: Job) -> None:
        """A write is held for the PLC to fetch, so it needs a PLC that is there to fetch it."""
        sender, order = self._handlers.get(job.state), job.order
        if sender is None:
            job.finish(UNAVAILABLE)
        elif obstacle := job.obstacle(self._loop.time(), offline=job.state.presence is Presence.OFFLINE):
            job.finish(obstacle)
        elif not isinstance(order, WriteOrder):
            job.finish(Outcome("rejected", "not_allowed", "a listening link takes only writes"))
        elif not job.state.online:
            job.finish(Outcome("failed", "offline", f"{job.state.device.name} has not connected yet"))
        elif part := next((each for each in order.assignments if not sender.can_hold(each.write)), None):
            message = f"{part.tag.name} is part of a word that has no value yet; write the whole word first"
            job.finish(Outcome("rejected", "bad_value", message))
        else:
            sender.hold_all([each.write for each in order.assignments])
            job.finish(Outcome("ok", values={each.tag.name: each.value for each in order.assignments}))

    def _handler_for(self, state: DeviceState, read_only: bool) -> Sender:
        return Sender(Reporter(state, self._outputs), self._loop.time())

    async def _listen(self) -> None:
        while True:
            try:
                await ListeningPort(self.link, self._admits, self._converse, self._trace).serve()
            except OSError as error:
                self._throttle.log("bind", f"cannot listen on {self.link}: {describe(error)}", logging.ERROR)
                await asyncio.sleep(_REBIND)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_TICK)
            now = self._loop.time()
            for state, sender in self._handlers.items():
                sender.snapshot_if_due(now)
                if sender.peers and not self.link.datagrams:
                    sender.heard = now
                elif state.presence is not Presence.OFFLINE and now - sender.heard > state.device.heartbeat:
                    sender.lose()

    def _sender_at(self, host: str) -> Sender | None:
        return next((sender for state, sender in self._handlers.items() if host in state.device.peers), None)

    def _admits(self, host: str) -> bool:
        if self._sender_at(host) is None:
            self._throttle.log("stranger", f"{self.link}: turned away {host}, which is in no device's peers")
            return False
        return True

    async def _converse(self, peer: Peer) -> None:
        if (sender := self._sender_at(peer.host)) is None:
            return
        sender.peers.add(peer)
        try:
            if not self.link.datagrams:
                sender.reporter.online()
            while frame := await peer.receive(sender.receiver.length, sender.state.device.timing.timeout):
                arrival = sender.receiver.receive(frame, sender.held)
                if arrival.problem:
                    sender.reporter.error("receiving", BadReply(arrival.problem))
                elif arrival.reply is not None and arrival.writes:
                    async with self._outputs.handover(sender.state):
                        sender.take(arrival.writes, self._loop.time())
                else:  # but not after a problem, or a PLC whose frames we refuse would keep its values good
                    sender.take(arrival.writes, self._loop.time())
                if arrival.reply is not None:
                    await peer.send(arrival.reply)
        except StorageError:  # the journal has said so, and a PLC that gets no answer sends its data again
            sender.null_all("not received")
        except Exception as error:
            sender.reporter.error("receiving", error)
        finally:
            sender.peers.discard(peer)


def _cell(tag: Tag) -> int:
    return tag.address.cell
