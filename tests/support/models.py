"""The inside of a model, and a base for models that tests define from scratch."""

from functools import cached_property

from psomh.models.definition import BaseModel, ModelDefinition, definition_of


class BareModel(BaseModel, ModelDefinition):
    """A model that is its own definition."""

    def __init__(self):
        pass

    @cached_property
    def _definition(self):
        return self

    def __repr__(self):
        return type(self).__name__


def natural(model):
    """The posterior in the coordinates that follow the variables."""
    return definition_of(model).posterior().natural()
