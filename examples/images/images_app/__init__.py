"""The Flower app. It imports nothing from outside its folder but installed packages."""
