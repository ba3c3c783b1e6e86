from fom.base.errors import first_error


def test_the_first_error_is_found_in_nested_groups():
    first = OSError()
    several = ExceptionGroup("", [ExceptionGroup("", [first]), KeyError()])
    assert first_error(first) is first
    assert first_error(ExceptionGroup("", [several])) is first
    assert first_error(ExceptionGroup("", [several]), if_alone=True) is several
