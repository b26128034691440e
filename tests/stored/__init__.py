"""What each format version wrote. These files are never changed; a new version gets a new folder."""

from pathlib import Path

FORMAT_1 = Path(__file__).with_name("format_1")
