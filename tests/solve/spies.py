"""A view of the objects that a solve makes."""


def instances(monkeypatch, cls):
    """The list of all that are made from now on."""
    made = []
    initialise = cls.__init__

    def recorded(self, *arguments):
        initialise(self, *arguments)
        made.append(self)

    monkeypatch.setattr(cls, "__init__", recorded)
    return made
