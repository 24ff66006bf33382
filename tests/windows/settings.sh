# Wine's settings, for the folder $FECSTREAM_WINE that run.sh fills. That is drive P:, and the
# checkout is R:.
export WINEPREFIX=$FECSTREAM_WINE/prefix WINEDEBUG=-all LC_ALL=C.UTF-8
export WINEDLLOVERRIDES="mscoree,mshtml=;ucrtbase=n,b;winedbg.exe,winemenubuilder.exe=d"
