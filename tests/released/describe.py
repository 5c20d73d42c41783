"""All that users rely on, as {subject: {member: {fact: value}}}, such as a command, a flag, and its default."""

from tests.released import commands, daemon, protos, python_api, settings


def describe(folder):
    parts = [commands.describe(folder), settings.describe(), python_api.describe(), protos.describe()]
    parts.append(daemon.describe(folder))
    return {subject: members for part in parts for subject, members in part.items()}
