"""Builds the TLS contexts for the node's listener and for its link, from the tls-* directives."""

import ssl

from replnode.config import Config, ConfigError

DIRECTIVES = [
    *("tls-port", "tls-replication", "tls-auth-clients", "tls-cert-file", "tls-key-file"),
    *("tls-key-file-pass", "tls-client-cert-file", "tls-client-key-file"),
    *("tls-client-key-file-pass", "tls-ca-cert-file", "tls-ca-cert-dir", "tls-dh-params-file"),
    *("tls-protocols", "tls-ciphers", "tls-prefer-server-ciphers"),
]
_VERSIONS = {
    "tlsv1": ssl.TLSVersion.TLSv1,
    "tlsv1.1": ssl.TLSVersion.TLSv1_1,
    "tlsv1.2": ssl.TLSVersion.TLSv1_2,
    "tlsv1.3": ssl.TLSVersion.TLSv1_3,
}
_CLIENT_CERTIFICATES = {
    "yes": ssl.CERT_REQUIRED,
    "optional": ssl.CERT_OPTIONAL,
    "no": ssl.CERT_NONE,
}


def server_context(config: Config) -> ssl.SSLContext:
    context = _context(config, ssl.PROTOCOL_TLS_SERVER, config.tls_auth_clients != "no")
    context.verify_mode = _CLIENT_CERTIFICATES[config.tls_auth_clients]
    if not config.tls_prefer_server_ciphers:
        context.options &= ~ssl.OP_CIPHER_SERVER_PREFERENCE
    _load_identity(context, config.tls_cert_file, config.tls_key_file, config.tls_key_file_pass)
    if config.tls_dh_params_file:
        try:
            context.load_dh_params(config.tls_dh_params_file)
        except OSError as error:
            raise _unusable(config.tls_dh_params_file, error) from None
    return context


def client_context(config: Config) -> ssl.SSLContext:
    """As in Redis, a master's certificate must be signed by the authority; its name is free."""
    context = _context(config, ssl.PROTOCOL_TLS_CLIENT, verifies=True)
    context.check_hostname = False
    if config.tls_client_cert_file:
        files = config.tls_client_cert_file, config.tls_client_key_file
        _load_identity(context, *files, config.tls_client_key_file_pass)
    else:
        _load_identity(context, config.tls_cert_file, config.tls_key_file, config.tls_key_file_pass)
    return context


def _context(config: Config, protocol: int, verifies: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    names = config.tls_protocols.lower().split() or ["tlsv1.2", "tlsv1.3"]
    if not set(names) <= set(_VERSIONS):
        raise ConfigError("tls-protocols takes TLSv1, TLSv1.1, TLSv1.2 and TLSv1.3")
    context.minimum_version = min(_VERSIONS[name] for name in names)
    context.maximum_version = max(_VERSIONS[name] for name in names)
    file, folder = config.tls_ca_cert_file or None, config.tls_ca_cert_dir or None
    if verifies and not (file or folder):
        raise ConfigError(
            "tls-auth-clients and tls-replication need tls-ca-cert-file or tls-ca-cert-dir"
        )
    try:
        if file or folder:
            context.load_verify_locations(file, folder)
    except OSError as error:
        raise _unusable(f"{file or folder}", error) from None
    try:
        if config.tls_ciphers:
            context.set_ciphers(config.tls_ciphers)
    except OSError as error:
        raise _unusable("tls-ciphers", error) from None
    return context


def _load_identity(context: ssl.SSLContext, certificate: str, key: str, passphrase: str) -> None:
    if not certificate or not key:
        raise ConfigError("TLS needs both a certificate and its key (tls-cert-file, tls-key-file)")
    try:
        # A function, so that OpenSSL never prompts on the terminal.
        context.load_cert_chain(certificate, key, lambda: passphrase)
    except OSError as error:
        raise _unusable(f"{certificate} and {key}", error) from None


def _unusable(what: str, error: OSError) -> ConfigError:
    return ConfigError(f"Failed to configure TLS with {what}: {error.strerror}")
