"""Reads the YAML configs of training and experiments into validated models."""

from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from airflow_edgesched import values
from airflow_edgesched.errors import InputError
from airflow_edgesched.files.document import odd_space_hint, read_document


class Config(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, str_strip_whitespace=True
    )


_Config = TypeVar("_Config", bound=Config)


def read_config(name_or_path: str, model: type[_Config], shipped: Path) -> _Config:
    """A path, or the name of a file in the folder `shipped`."""
    path = Path(name_or_path)
    if not path.is_file():
        choices = {file.stem: file for file in sorted(shipped.glob("*.yaml"))}
        if name_or_path.removesuffix(".yaml") not in choices:
            raise InputError(f"{path}: no such file; shipped configs are {', '.join(choices)}")
        path = choices[name_or_path.removesuffix(".yaml")]
    try:
        document = read_document(path)
        if not isinstance(document, dict):
            raise InputError("the file must be a mapping of settings")
        values.check_keys(document, model.model_fields)
        return model.model_validate(document)
    except InputError as error:
        raise InputError(f"{path}: {error}{odd_space_hint(path)}") from None
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}{odd_space_hint(path)}"
        ) from None
