"""Sites train a convolutional network on Fashion-MNIST. See docs/images.md."""
