"""All of the I/O of lpvstream. Private: its interface is the command line, configuration and topics."""
