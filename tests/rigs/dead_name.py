"""Provide a resolver in which one name fails only after seconds, as mDNS does for a host that is off."""

import subprocess

from support import require

NAME = "switched-off.local"
SOURCE = f"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <string.h>
#include <unistd.h>

int getaddrinfo(const char *host, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {{
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    if (host == NULL || strcmp(host, "{NAME}") != 0)
        return real(host, service, hints, found);
    sleep(5);
    return EAI_NONAME;
}}
"""


def environment(folder):
    """Build the resolver, and return the environment variables that make a process use it."""
    require("gcc")
    library = folder / "dead_name.so"
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-x", "c", "-o", library, "-"], input=SOURCE, text=True, check=True
    )
    return {"LD_PRELOAD": str(library)}
