"""XTCE packet definitions: reading them, and decoding or encoding packets with them."""

from streams.xtce.decoder import Decoded, DecodedTable, Decoder
from streams.xtce.reader import Definition, herschel_definitions, read_definition

__all__ = ["Decoded", "DecodedTable", "Decoder", "Definition", "herschel_definitions", "read_definition"]
