"""Plans for the programs that name their module in a text file: ssh, OpenSSL and p11-kit."""

import os
import re

from pivp11.integrate.programs import (
    library_paths,
    module_list,
    openssl,
    other_modules,
    p11_kit,
    ssh,
    texts,
)
from pivp11.integrate.setup import edits, openssl_lines
from pivp11.integrate.setup.plan import Plan
from pivp11.system.places import Place


def for_ssh(plan: Plan) -> None:
    file = ssh.file()
    if plan.request.undo:
        plan.block(file, None)
        return
    library = plan.provide(library_paths.to_register(file))

    def mended(line: re.Match[bytes]) -> bytes:
        path = ssh.library_in(line)
        if not (module_list.is_ours(path) and os.path.isabs(path)):
            return line[0]
        is_old = library_paths.names_a_python(path) or not file.naming(path).is_there()
        return line[1] + os.fsencode(f'"{library}"') if is_old else line[0]

    plan.block(file, ["Host *", f'    PKCS11Provider "{library}"'])
    plan.write(file, ssh.PROVIDER.sub(mended, plan.read(file)))
    plan.advice.append("`pivp11 export ssh 9A` gives the line for a server's authorized_keys.")
    if set(ssh.libraries(plan.read(file))) - {library}:
        plan.advice.append(
            "An earlier PKCS11Provider line wins where it applies; remove it to switch."
        )


def for_openssl(plan: Plan) -> None:
    usual, second = openssl.files()
    lines = {}
    if not plan.request.undo:
        library = plan.provide(library_paths.to_register(usual))
        provider, engine = openssl.provider(), openssl.engine()
        if provider:
            library_paths.refuse_if_lent(usual, provider, provider.facts().weak_spot)
            lines[usual] = lines[second] = openssl_lines.with_provider(provider, library)
            plan.advice.append(
                f"Set OPENSSL_CONF={second}, and give openssl a pkcs11: URI as the key."
            )
        # Not in one file: a configured engine takes the provider's keys, and openssl crashes.
        # Scripts that say -engine name the usual file, so that stays the engine's.
        if engine or not provider:
            lines[usual] = openssl_lines.with_engine(library)
            how = f"OPENSSL_CONF={usual}, and give openssl `-engine pkcs11 -keyform engine`."
            plan.advice.append(f"Or, for the older engine, set {how}" if provider else f"Set {how}")
        if not engine and not provider:
            plan.advice.append(
                "First install libengine-pkcs11-openssl, or pkcs11-provider and rerun."
            )
    for path in (usual, second):
        if path == usual or path in lines or plan.read(path):
            plan.block(path, lines.get(path))


def _settle_rivals(plan: Plan, own: Place) -> None:
    loaded = p11_kit.loaded(own)
    names = other_modules.among(loaded)
    for rival in (each for each in loaded if each.file in names):
        plan.rivals.append(f"{names[rival.file]} in p11-kit")
        if plan.request.displace:
            file = own / rival.file
            public = own == p11_kit.MACHINES and not file.is_there()
            plan.block(file, None)  # so that ours is the last line, which counts
            plan.block(file, [rival.off_switch], public)
    if plan.rivals:
        plan.notes.append(other_modules.URI_HINT)


def for_p11_kit(plan: Plan) -> None:
    own = p11_kit.own_folder()
    file, for_everyone = own / p11_kit.OURS, own == p11_kit.MACHINES
    if plan.request.undo:
        if for_everyone and not plan.request.system and edits.has_block(plan.read(file)):
            plan.notes.append(
                "This is for every user; `setup --system --undo` does the others too."
            )
        plan.block(file, None, for_everyone)
        for each in p11_kit.files(own):
            with plan.side_look():
                if each != file and edits.has_block(each.content(texts.MAX_FILE) or b""):
                    plan.block(each, None)
        return
    library = plan.provide(library_paths.to_register(file, for_everyone), for_everyone)
    was_remote = plan.request.for_all and b"\nremote: |p11-kit remote" in plan.read(file)
    is_remote = plan.request.remote or was_remote
    line = f'remote: |p11-kit remote "{library}"' if is_remote else f"module: {library}"
    plan.block(file, [line], for_everyone)
    with plan.side_look():
        if own not in p11_kit.folders(own):
            plan.notes.append("p11-kit is told to read no user's files; run this as root.")
        _settle_rivals(plan, own)
    plan.advice.append("`p11-kit list-modules` now shows the card.")
