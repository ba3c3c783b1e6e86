from fom.master.viability import run_hook


async def test_the_hook_gets_the_reason_as_text(tmp_path):
    command = f'printf "%s|%s\\n" "$GOLDRUSH_EVENT" "$GOLDRUSH_REASON" >> {tmp_path}/told'
    await run_hook(command, "$(echo it) is lost")
    await run_hook(command, "")
    assert (tmp_path / "told").read_text() == "paused|$(echo it) is lost\nresumed|\n"


async def test_a_failing_hook_is_logged(caplog):
    await run_hook("exit 3", "lost")
    assert "exit status 3" in caplog.text
