"""The commands, in one module or folder for each family. `engine` is what runs them."""
