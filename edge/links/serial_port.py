"""Serial ports, local or RFC 2217. pyserial blocks, so each has a thread to read and one to write."""

import asyncio
import termios
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import serial
import serial.rs485

from edge.links.link import Link
from edge.links.port import Port

_POLL = 0.1  # how long a closed port's reader may linger


class SerialPort(Port):
    def __init__(self, device: serial.Serial, writer: ThreadPoolExecutor) -> None:
        super().__init__()
        self._device = device
        self._writer = writer
        self._closing: Future[None] | None = None
        self._reader = threading.Thread(target=self._read, name=f"read {device.port}", daemon=True)
        self._reader.start()

    def write(self, data: bytes) -> None:
        if not self.lost:
            self._writer.submit(self._write, data)

    async def close(self) -> None:
        self.lose("closed")
        assert self._closing is not None
        await asyncio.shield(asyncio.wrap_future(self._closing))

    def lose(self, reason: str) -> None:
        """Let go at once: while an unplugged adapter is held, Linux gives it a new name on its return."""
        super().lose(reason)
        if self._closing is None:
            self._closing = self._writer.submit(self._close)
            self._writer.shutdown(wait=False)

    def _read(self) -> None:
        with suppress(RuntimeError):  # the loop has closed
            try:
                while not self.lost:
                    if data := self._device.read(self._device.in_waiting or 1):
                        self._loop.call_soon_threadsafe(self.received, data)
            except OSError as error:
                self._loop.call_soon_threadsafe(self.lose, str(error))

    def _write(self, data: bytes) -> None:
        try:
            if not self.lost:
                self._device.write(data)
        except (OSError, termios.error) as error:
            self._loop.call_soon_threadsafe(self.lose, str(error))

    def _close(self) -> None:
        self._reader.join()
        with suppress(OSError, termios.error):
            self._device.reset_output_buffer()
        with suppress(OSError):
            self._device.close()


async def open_serial(link: Link) -> SerialPort:
    writer = ThreadPoolExecutor(1, f"write {link.host}")
    opening = writer.submit(_open, link)
    try:
        return SerialPort(await asyncio.wrap_future(opening), writer)
    except BaseException:
        opening.add_done_callback(_discard)
        writer.shutdown(wait=False)
        raise


def _discard(opening: Future[serial.Serial]) -> None:
    if not opening.cancelled() and opening.exception() is None:
        opening.result().close()


def _open(link: Link) -> serial.Serial:
    device: serial.Serial
    if link.kind == "rfc2217":
        device = serial.serial_for_url(str(link), do_not_open=True)
    else:
        device = serial.rs485.RS485() if link.rs485 == "rts" else serial.Serial()
        device.port = link.host
        device.exclusive = True
        device.write_timeout = 10
        if link.rs485 != "off":
            device.rs485_mode = serial.rs485.RS485Settings()
    device.baudrate = link.baud or 9600
    device.stopbits = link.stopbits
    device.timeout = _POLL
    if not _is_pseudo_terminal(link):
        device.bytesize = link.bytesize
        device.parity = link.parity
    try:
        device.open()
    except (ValueError, termios.error) as error:
        raise OSError(f"the port refuses these settings ({error})") from error
    except serial.SerialException as error:
        raise OSError(error.strerror or str(error)) from error
    return device


def _is_pseudo_terminal(link: Link) -> bool:
    """Linux refuses parity on a pseudo-terminal, which is what the simulator and socat offer."""
    return link.kind == "serial" and str(Path(link.host).resolve()).startswith("/dev/pts/")
