"""The labelled results of each command, and the files in which they are stored."""
